const charts = [...document.querySelectorAll(".chart")];
for (const chart of charts) {
  const { data, layout } = JSON.parse(chart.nextElementSibling.textContent);
  Plotly.newPlot(chart, data, layout, {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  });
}
// Plotly follows the window's size, but not the change to a paper's.
matchMedia("print").addEventListener("change", () => {
  for (const chart of charts) Plotly.relayout(chart, { autosize: true });
});
