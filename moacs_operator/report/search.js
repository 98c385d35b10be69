const box = document.getElementById("search");
const shown = document.getElementById("shown");
const rows = [...document.querySelectorAll("#moves tbody tr")];
const texts = rows.map((row) => [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase());
box?.addEventListener("input", () => {
  const words = box.value.toLowerCase().split(/\s+/);
  rows.forEach((row, i) => { row.hidden = !words.every((word) => texts[i].includes(word)); });
  shown.textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} shown`;
});
