// The interactive viewer. It shows the significant voxels, until a slider sets a threshold on the probability or on |z|.
(async () => {
  const data = JSON.parse(document.getElementById("viewer-data").textContent);
  const [box, contrast, model, slider, status, cursor, state] = [
    "viewer", "contrast", "model", "threshold", "status", "cursor", "state",
  ].map((id) => document.getElementById(id));
  const [probabilitySlider, probabilityLabel, colouredBy, partChoice] = [
    "probability", "by-probability", "coloured-by", "part",
  ].map((id) => document.getElementById(id));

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
  addColours(viewer, data.colours);
  viewer.onLocationChange = describeCursor;
  await viewer.attachToCanvas(document.getElementById("canvas"));

  // No map is certain, so rounding never gives 0 or 1.
  const inWords = (p) => (p > 0.99 ? "> 0.99" : p < 0.01 ? "< 0.01" : p.toFixed(2));

  function describeCursor() {
    if (!shown) return;
    const { mm, label, value } = shown.stage.cursor();
    const { decision, ruledOut, pActive } = shown.stage.maps;
    const hasData = value("mask");
    const place = `${mm.map((coordinate) => coordinate.toFixed(0)).join(", ")} mm${label}`;
    const probability = hasData && pActive ? `probability of a response ${inWords(value("pActive"))}, ` : "";
    cursor.textContent = `${place}: ${hasData ? `${probability}z = ${value("z").toFixed(2)}` : "no data"}`;
    const sign = hasData && decision ? value("decision") : 0;
    const otherwise = hasData && ruledOut ? (value("ruledOut") ? "(ruled out)" : "(undecided)") : "";
    state.textContent = sign ? `(${shown.entry.signNames[sign > 0 ? 0 : 1]})` : otherwise;
  }

  function paint(threshold) {
    const { stage, entry, part } = shown;
    const { z, decision } = stage.maps;
    const limit = threshold ?? entry.limit;
    let count = 0;
    let lowest = Infinity;
    z.forEach((value, index) => {
      const keep = threshold === null && decision ? decision[index] !== 0 : Math.abs(value) > limit;
      stage.overlay[index] = keep ? value : 0;
      if (keep) [count, lowest] = [count + 1, Math.min(lowest, Math.abs(value))];
    });
    const faintest = Math.max(count ? 0.99 * lowest : limit, 1e-6);
    stage.paint(faintest, Math.max(Number(slider.max), 1.1 * faintest));
    colouredBy.textContent = "z";
    if (threshold === null) slider.value = count ? lowest : slider.max;
    const rule = threshold !== null
      ? `have |z| above ${limit.toFixed(1)}. This threshold is yours, and has no error rate.`
      : decision ? `are ${entry.selectedAs}.` : `pass Bonferroni's |z| of ${limit.toFixed(2)}.`;
    status.textContent = `${count.toLocaleString("en")} ${part.elements} ${rule}`;
  }

  function paintProbability(threshold) {
    const { stage, part } = shown;
    const { z, decision, pActive } = stage.maps;
    let count = 0;
    pActive.forEach((value, index) => {
      const keep = threshold === null ? decision[index] !== 0 : value > threshold;
      // The viewer leaves out what lies under the scale's lower end, and every voxel that is kept must show.
      stage.overlay[index] = keep ? Math.max(value, 0.01) * (z[index] < 0 ? -1 : 1) : 0;
      if (keep) count += 1;
    });
    stage.paint(0.005, 1);
    colouredBy.textContent = "probability";
    if (threshold === null) return;
    const counted = `${count.toLocaleString("en")} ${part.elements}`;
    status.textContent = `${counted} respond with a probability over ${threshold.toFixed(2)}.`;
  }

  function showDecision() {
    paint(null);
    probabilitySlider.value = 0.5;
    if (shown.stage.maps.pActive) paintProbability(null);
  }

  // A place on a surface is a vertex, to within rounding, or else a subcortical voxel.
  async function partAt(parts, place) {
    const distance = async (part) => (part.mesh ? nearestPoint(await floatsOf(data.files[part.points]), place)[1] : 0.9);
    const distances = await Promise.all(parts.map(distance));
    return distances.indexOf(Math.min(...distances));
  }

  async function show(place) {
    const entry = data.sections[contrast.value][model.value];
    place = place ?? (shown ? null : entry.start);
    const chosen = place ? await partAt(entry.parts, place) : Number(partChoice.value);
    const number = Math.min(chosen, entry.parts.length - 1);
    const part = entry.parts[number];
    partChoice.replaceChildren(...entry.parts.map((own, index) => new Option(own.name, index)));
    partChoice.value = number;
    partChoice.parentElement.style.display = entry.parts.length > 1 ? "" : "none";
    const stage = await (part.mesh ? surfaceStage : volumeStage)(viewer, data.files, part);
    const isSameGround = shown && shown.part.underlay === part.underlay && shown.part.mesh === part.mesh;
    const before = isSameGround ? shown.stage.cursor().mm : null;
    shown = null;
    stage.enter();
    shown = { entry, part, stage };
    probabilityLabel.style.display = stage.maps.pActive ? "" : "none";
    slider.max = Math.ceil(stage.maps.z.reduce((peak, value) => Math.max(peak, Math.abs(value)), 1));
    showDecision();
    stage.moveTo(place ?? before ?? (entry.parts.length > 1 ? null : entry.start));
    describeCursor();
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
  partChoice.addEventListener("change", () => update());
  slider.addEventListener("input", () => shown && paint(Number(slider.value)));
  probabilitySlider.addEventListener("input", () => shown?.stage.maps.pActive && paintProbability(Number(probabilitySlider.value)));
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
