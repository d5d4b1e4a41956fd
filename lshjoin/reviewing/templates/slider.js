// Moving the slider counts the pairs that a stricter bound leaves, and fades the others.
const slider = document.getElementById("slider");
const bars = [...document.querySelectorAll("#bars div")];
const pairs = [...document.querySelectorAll(".pair")];

function show(id, text) {
  document.getElementById(id).textContent = text;
}

slider.addEventListener("input", () => {
  const place = Number(slider.value);
  const { low, bound, left } = bars[place].dataset;
  const share = (100 * Number(left)) / Number(bars[0].dataset.left);
  show("bound", bound);
  show("left", Number(left).toLocaleString("en"));
  show("share", share.toLocaleString("en", { maximumSignificantDigits: 3 }));
  bars.forEach((bar, index) => bar.classList.toggle("excluded", index < place));
  const least = Number(low) - 1e-11 * Math.abs(low);
  pairs.forEach((pair) => pair.classList.toggle("excluded", Number(pair.dataset.score) < least));
});
