// Run in the page by page.py. Times each redraw until its pixels exist.
(async () => {
  const { camera, paintNow } = await import("/page/map/map.js");
  const { state, update } = await import("/page/state.js");
  const canvas = document.querySelector("canvas");
  const timed = async (change) => {
    const times = [];
    for (let i = 0; i < 30; i++) {
      await new Promise((resume) => setTimeout(resume, 100));
      const began = performance.now();
      change(i);
      paintNow();
      canvas.getContext("2d").getImageData(0, 0, 1, 1);
      times.push(performance.now() - began);
    }
    return times;
  };
  const layers = ["margin", "uncertainty", "demand", "flow", "pressure"];
  return {
    pan: await timed((i) => camera.pan(i % 2 ? 20 : -20, 0)),
    "new figures": await timed(() => update({ figures: { ...state.figures } })),
    "other layer": await timed((i) => update({ layer: layers[i % layers.length] })),
    "zoom in": await timed(() => camera.zoom(1.15)),
  };
})();
