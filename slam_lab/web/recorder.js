// Runs before the page. The number is read from the picture on the screen, so a pose drawn over any other frame
// than its own counts as wrong. numbered.py writes it.

window.numberOf = (context) => {
  const { data } = context.getImageData(0, 2, 48, 1);
  let number = 0;
  for (let bit = 0; bit < 12; bit++) number |= (data[4 * (4 * bit + 2) + 1] > 128) << bit;
  return number;
};

window.shown = [];
document.addEventListener("anchorslam:frame", ({ detail }) => {
  const number = window.xrFrameNumber ?? window.numberOf(document.getElementById("picture").getContext("2d"));
  window.shown.push({
    ...detail,
    sigma: detail.pose && detail.sigma,
    number,
    timeS: performance.now() / 1000,
  });
  document.dispatchEvent(new CustomEvent("recorded", { detail: { hasPose: Boolean(detail.pose) } }));
});
