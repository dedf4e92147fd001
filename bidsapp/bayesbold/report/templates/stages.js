// What the viewer draws on: slices of a volume, or a hemisphere's mesh. Both give the same maps and methods.
const MAP_NAMES = ["z", "mask", "decision", "ruledOut", "pActive", "lesion"];

async function loadMaps(part, load) {
  const maps = await Promise.all(MAP_NAMES.map((name) => part[name] && load(part[name])));
  return Object.fromEntries(MAP_NAMES.map((name, index) => [name, maps[index]]));
}

const bytesOf = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));

async function floatsOf(base64) {
  const inflated = new Blob([bytesOf(base64)]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Float32Array(await new Response(inflated).arrayBuffer());
}

// The number of the point that is nearest to a place, and its distance.
function nearestPoint(points, [x, y, z]) {
  let [nearest, least] = [0, Infinity];
  for (let at = 0; at < points.length; at += 3) {
    const distance = Math.hypot(points[at] - x, points[at + 1] - y, points[at + 2] - z);
    if (distance < least) [nearest, least] = [at / 3, distance];
  }
  return [nearest, least];
}

function clear(viewer) {
  while (viewer.volumes.length) viewer.removeVolumeByIndex(viewer.volumes.length - 1);
  while (viewer.meshes.length) viewer.removeMesh(viewer.meshes[0]);
}

// The figures' own colours, under the names "positive" and "negative".
function addColours(viewer, colours) {
  ["positive", "negative"].forEach((name, sign) => {
    // NiiVue draws what lies under the scale in its first colour, so that one is transparent.
    const stops = [colours[sign][0], ...colours[sign]];
    const channel = (number) => stops.map((stop) => stop[number]);
    const places = stops.map((_, index) => (index < 2 ? index : Math.round((255 * (index - 1)) / (stops.length - 2))));
    const opacities = stops.map((_, index) => (index ? 255 : 0));
    viewer.addColormap(name, { R: channel(0), G: channel(1), B: channel(2), A: opacities, I: places });
  });
}

// Without the last argument NiiVue ignores an oblique image's rotation.
const worldOf = (viewer, fraction) => [...viewer.frac2mm(fraction, 0, true)].slice(0, 3);

async function volumeStage(viewer, files, part) {
  const load = (key, options = {}) =>
    niivue.NVImage.loadFromBase64({ base64: files[key], name: `${key}.nii.gz`, ...options });
  const signed = { colormap: "positive", colormapNegative: "negative" };
  const underlay = await load(part.underlay, { colormap: "gray", cal_min: 0, cal_max: 300 });
  const overlay = await load(part.z, signed);
  const images = await loadMaps(part, load);
  Object.assign(overlay, signed, { colormapType: 1 });
  if (images.lesion) {
    Object.assign(images.lesion, { colormap: "violet", opacity: 0.4, cal_min: 0.5, cal_max: 1, colormapType: 1 });
  }
  return {
    maps: Object.fromEntries(MAP_NAMES.map((name) => [name, images[name]?.img])),
    overlay: overlay.img,
    enter() {
      clear(viewer);
      [underlay, images.lesion, overlay].filter(Boolean).forEach((volume) => viewer.addVolume(volume));
      Object.assign(viewer.opts, { isOrientationTextVisible: part.sidesKnown, show3Dcrosshair: false, isOrientCube: false });
      viewer.setSliceType(viewer.sliceTypeMultiplanar);
    },
    paint(lowest, highest) {
      Object.assign(overlay, { cal_min: lowest, cal_max: highest });
      viewer.updateGLVolume();
    },
    moveTo(mm) {
      viewer.scene.crosshairPos = mm ? viewer.mm2frac(mm, 0, true) : [0.5, 0.5, 0.5];
      viewer.drawScene();
    },
    cursor() {
      const mm = worldOf(viewer, viewer.scene.crosshairPos);
      const voxel = overlay.mm2vox(mm);
      const isInside = [0, 1, 2].every((axis) => voxel[axis] >= 0 && voxel[axis] < overlay.dimsRAS[axis + 1]);
      const value = (name) => (isInside ? images[name]?.getValue(voxel[0], voxel[1], voxel[2]) : 0);
      return { mm, label: "", value };
    },
  };
}

async function surfaceStage(viewer, files, part) {
  const load = (key) => floatsOf(files[key]);
  const [maps, points, greys] = await Promise.all([loadMaps(part, load), load(part.points), load(part.greys)]);
  const mesh = await niivue.NVMesh.readMesh(bytesOf(files[part.mesh]).buffer, "cortex.gii", viewer.gl);
  const overlay = new Float32Array(greys.length);
  const [positive, negative] = ["positive", "negative"].map((name) => niivue.cmapper.colormap(name));
  return {
    maps,
    overlay,
    enter() {
      clear(viewer);
      viewer.addMesh(mesh);
      viewer.setMeshShader(mesh.id, "Diffuse");
      viewer.scene.volScaleMultiplier = 1.35;
      Object.assign(viewer.opts, { show3Dcrosshair: true, isOrientCube: true });
      viewer.setSliceType(viewer.sliceTypeRender);
    },
    paint(lowest, highest) {
      mesh.rgba255 = new Uint8Array(4 * overlay.length);
      overlay.forEach((value, vertex) => {
        const step = 4 * Math.round(255 * Math.min(Math.max((Math.abs(value) - lowest) / (highest - lowest), 0), 1));
        let colour = Array(3).fill(greys[vertex] * (maps.mask[vertex] ? 0.7 : 0.3));
        if (maps.lesion?.[vertex]) colour = [200, 90, 220];
        if (value) colour = (value > 0 ? positive : negative).slice(step, step + 3);
        mesh.rgba255.set([...colour, 255], 4 * vertex);
      });
      mesh.updateMesh(viewer.gl);
      viewer.drawScene();
    },
    // The mesh turns, so that the place faces the reader.
    moveTo(mm) {
      const [vertex] = nearestPoint(points, mm ?? [part.name.startsWith("left") ? -200 : 200, -20, 20]);
      const shownAt = [...mesh.pts.slice(3 * vertex, 3 * vertex + 3)];
      const [x, y, z] = shownAt.map((value, axis) => value - (mesh.extentsMin[axis] + mesh.extentsMax[axis]) / 2);
      const [across, along, up] = [x * 4, y * 0.6, z * 1.5];
      const degrees = 180 / Math.PI;
      viewer.scene.crosshairPos = viewer.mm2frac(shownAt, 0, true);
      viewer.setRenderAzimuthElevation(
        Math.atan2(-across, -along) * degrees,
        Math.atan2(up, Math.hypot(across, along)) * degrees,
      );
    },
    cursor() {
      const [vertex] = nearestPoint(mesh.pts, worldOf(viewer, viewer.scene.crosshairPos));
      const mm = [...points.slice(3 * vertex, 3 * vertex + 3)];
      return { mm, label: ` (vertex ${vertex})`, value: (name) => maps[name]?.[vertex] };
    },
  };
}
