// The interactive viewer. It shows the significant voxels, until a slider sets a threshold on the probability or on |z|.
(async () => {
  const data = JSON.parse(document.getElementById("viewer-data").textContent);
  const [box, contrast, model, slider, status, cursor, state] = [
    "viewer", "contrast", "model", "threshold", "status", "cursor", "state",
  ].map((id) => document.getElementById(id));
  const [probabilitySlider, probabilityLabel, colouredBy] = ["probability", "by-probability", "coloured-by"].map((id) =>
    document.getElementById(id),
  );

  if (!document.createElement("canvas").getContext("webgl2")) {
    box.replaceChildren("The viewer needs WebGL 2, which this browser lacks. The figures above show the same maps.");
    return;
  }

  let shown = null;
  const viewer = new niivue.Niivue({
    logLevel: "error",
    isNearestInterpolation: true,
    isRadiologicalConvention: false,
    dragAndDropEnabled: false,
    scrollRequiresFocus: true,
    multiplanarShowRender: niivue.SHOW_RENDER.NEVER,
    crosshairColor: [1, 1, 1, 0.6],
    crosshairWidth: 0.4,
    fontColor: [1, 1, 1, 1],
    loadingText: "",
  });
  viewer.onLocationChange = () => describeCursor(worldOf(viewer.scene.crosshairPos));
  await viewer.attachToCanvas(document.getElementById("canvas"));

  const load = (key, options = {}) =>
    niivue.NVImage.loadFromBase64({ base64: data.files[key], name: `${key}.nii.gz`, ...options });

  // Without the last argument NiiVue ignores an oblique image's rotation.
  const worldOf = (fraction) => viewer.frac2mm(fraction, 0, true).slice(0, 3);

  // No map is certain, so rounding never gives 0 or 1.
  const inWords = (p) => (p > 0.99 ? "> 0.99" : p < 0.01 ? "< 0.01" : p.toFixed(2));

  function describeCursor(mm) {
    if (!shown) return;
    const { overlay, z, mask, decision, ruledOut, pActive } = shown;
    const [i, j, k] = overlay.mm2vox(mm);
    const inside = [i, j, k].every((index, axis) => index >= 0 && index < overlay.dimsRAS[axis + 1]);
    const hasData = inside && mask.getValue(i, j, k);
    const place = [0, 1, 2].map((axis) => mm[axis].toFixed(0)).join(", ");
    const probability = hasData && pActive ? `probability of a response ${inWords(pActive.getValue(i, j, k))}, ` : "";
    cursor.textContent = `${place} mm: ${hasData ? `${probability}z = ${z.getValue(i, j, k).toFixed(2)}` : "no data"}`;
    const sign = hasData && decision ? decision.getValue(i, j, k) : 0;
    const unmarked = hasData && ruledOut ? (ruledOut.getValue(i, j, k) ? "(ruled out)" : "(undecided)") : "";
    state.textContent = sign > 0 ? "(active)" : sign < 0 ? "(deactivated)" : unmarked;
  }

  function moveTo(mm) {
    viewer.scene.crosshairPos = viewer.mm2frac(mm, 0, true);
    viewer.drawScene();
    describeCursor(worldOf(viewer.scene.crosshairPos));
  }

  function paint(threshold) {
    const { overlay, z, decision, entry } = shown;
    const limit = threshold ?? entry.limit;
    let count = 0;
    let lowest = Infinity;
    z.img.forEach((value, index) => {
      const keep = threshold === null && decision ? decision.img[index] !== 0 : Math.abs(value) > limit;
      overlay.img[index] = keep ? value : 0;
      if (keep) [count, lowest] = [count + 1, Math.min(lowest, Math.abs(value))];
    });
    overlay.cal_min = Math.max(count ? 0.99 * lowest : limit, 1e-6);
    overlay.cal_max = Math.max(Number(slider.max), 1.1 * overlay.cal_min);
    viewer.updateGLVolume();
    colouredBy.textContent = "z";
    if (threshold === null) slider.value = count ? lowest : slider.max;
    const rule = threshold !== null
      ? `have |z| above ${limit.toFixed(1)}. This threshold is yours, and has no error rate.`
      : decision ? "are marked by the decision." : `pass Bonferroni's |z| of ${limit.toFixed(2)}.`;
    status.textContent = `${count.toLocaleString("en")} voxels ${rule}`;
  }

  function paintProbability(threshold) {
    const { overlay, z, decision, pActive } = shown;
    let count = 0;
    pActive.img.forEach((value, index) => {
      const keep = threshold === null ? decision.img[index] !== 0 : value > threshold;
      // The viewer leaves out what lies under cal_min, and every voxel that is kept must show.
      overlay.img[index] = keep ? Math.max(value, 0.01) * (z.img[index] < 0 ? -1 : 1) : 0;
      if (keep) count += 1;
    });
    Object.assign(overlay, { cal_min: 0.005, cal_max: 1 });
    viewer.updateGLVolume();
    colouredBy.textContent = "probability";
    if (threshold === null) return;
    status.textContent = `${count.toLocaleString("en")} voxels respond with a probability over ${threshold.toFixed(2)}.`;
  }

  function showDecision() {
    paint(null);
    probabilitySlider.value = 0.5;
    if (shown.pActive) paintProbability(null);
  }

  async function show(place) {
    const entry = data.sections[contrast.value][model.value];
    const signed = { colormap: "warm", colormapNegative: "winter" };
    const [underlay, overlay, z, mask, decision, ruledOut, pActive, lesion] = await Promise.all([
      load(entry.underlay, { colormap: "gray", cal_min: 0, cal_max: 300 }),
      load(entry.z, signed),
      load(entry.z),
      load(entry.mask),
      entry.decision && load(entry.decision),
      entry.ruledOut && load(entry.ruledOut),
      entry.pActive && load(entry.pActive),
      entry.lesion && load(entry.lesion, { colormap: "violet", opacity: 0.4 }),
    ]);
    const sameGround = shown?.entry.underlay === entry.underlay;
    const before = sameGround && worldOf(viewer.scene.crosshairPos);
    shown = null;
    while (viewer.volumes.length) viewer.removeVolumeByIndex(viewer.volumes.length - 1);
    Object.assign(overlay, signed, { colormapType: 1 });
    if (lesion) Object.assign(lesion, { cal_min: 0.5, cal_max: 1, colormapType: 1 });
    [underlay, lesion, overlay].filter(Boolean).forEach((volume) => viewer.addVolume(volume));
    viewer.opts.isOrientationTextVisible = entry.sidesKnown;
    shown = { entry, overlay, z, mask, decision, ruledOut, pActive };
    probabilityLabel.style.display = pActive ? "" : "none";
    slider.max = Math.ceil(z.img.reduce((peak, value) => Math.max(peak, Math.abs(value)), 1));
    showDecision();
    moveTo(place || before || entry.start || worldOf([0.5, 0.5, 0.5]));
  }

  function listModels(chosen) {
    const label = (name) => (name === "glm" ? "classical (unsmoothed)" : name);
    model.replaceChildren(...data.sections[contrast.value].map((each, index) => new Option(label(each.model), index)));
    model.value = chosen;
  }

  // Loads take turns, so that a slow one cannot leave its map under another's name.
  let queue = Promise.resolve();
  let waiting = 0;
  function update(place) {
    box.dataset.ready = "no";
    waiting += 1;
    queue = queue.then(() => show(place)).then(() => (box.dataset.ready = --waiting ? "no" : "yes"));
  }

  contrast.addEventListener("change", () => {
    listModels(0);
    update(data.sections[contrast.value][0].start);
  });
  model.addEventListener("change", () => update());
  slider.addEventListener("input", () => shown && paint(Number(slider.value)));
  probabilitySlider.addEventListener("input", () => shown?.pActive && paintProbability(Number(probabilitySlider.value)));
  document.getElementById("reset").addEventListener("click", () => shown && showDecision());
  for (const row of document.querySelectorAll("[data-place]")) {
    row.addEventListener("click", () => {
      contrast.value = row.dataset.section;
      listModels(row.dataset.model);
      update(row.dataset.place.split(" ").map(Number));
      box.scrollIntoView({ block: "nearest" });
    });
  }
  contrast.value = 0;
  listModels(0);
  update();
})();
