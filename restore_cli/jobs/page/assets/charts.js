// Draws the convergence curves. Python has laid them out: every place is a share of its axis, from 0 to 1.

const PLOT = { left: 56, right: 330, top: 8, bottom: 170 };

function chartCard(chart) {
  const x = (share) => PLOT.left + share * (PLOT.right - PLOT.left);
  const y = (share) => PLOT.bottom + share * (PLOT.top - PLOT.bottom);
  const text = (across, down, anchor, label) => svgElement("text", { x: across, y: down, "text-anchor": anchor }, label);
  const svg = svgElement("svg", { viewBox: "0 0 340 205", role: "img", "aria-label": `${chart.title} by ${chart.xLabel}` });

  for (const [share, label] of chart.yTicks) {
    svg.append(svgElement("line", { x1: PLOT.left, x2: PLOT.right, y1: y(share), y2: y(share) }));
    svg.append(text(PLOT.left - 6, y(share) + 4, "end", label));
  }
  for (const [share, label] of chart.xTicks) svg.append(text(x(share), PLOT.bottom + 16, "middle", label));
  svg.append(text(x(0.5), PLOT.bottom + 32, "middle", chart.xLabel));

  for (const curve of chart.curves) {
    const points = curve.points.map(([across, up]) => [x(across), y(up)]);
    const line = svgElement("polyline", { points: points.join(" "), stroke: curve.colour });
    const dots = points.map(([cx, cy]) => svgElement("circle", { cx, cy, r: 2.2 }));
    svg.append(svgElement("g", { "data-run": curve.run, fill: curve.colour }, line, ...dots));
  }
  return element("div", { class: "card padded" }, element("h3", {}, chart.title), svg);
}

function showCharts(charts) {
  byId("solve").hidden = charts.length === 0;
  byId("charts").replaceChildren(...charts.map(chartCard));
}
