// Draws the convergence curves. curves.py has laid them out, and gives every coordinate as a fraction of its axis.

// The edges of the area within the axes, in the units of the SVG's view box.
const PLOT = { left: 56, right: 330, top: 8, bottom: 170 };

// Builds a card with a chart's title and its drawing. A curve's `data-run` is the number of its trial in a sweep,
// by which the sweep's legend finds the curve.
function chartCard(chart) {
  const x = (fraction) => PLOT.left + fraction * (PLOT.right - PLOT.left);
  const y = (fraction) => PLOT.bottom + fraction * (PLOT.top - PLOT.bottom);
  const text = (across, down, anchor, label) => svgElement("text", { x: across, y: down, "text-anchor": anchor }, label);
  const svg = svgElement("svg", { viewBox: "0 0 340 205", role: "img", "aria-label": `${chart.title} by ${chart.xLabel}` });

  for (const [fraction, label] of chart.yTicks) {
    svg.append(svgElement("line", { x1: PLOT.left, x2: PLOT.right, y1: y(fraction), y2: y(fraction) }));
    svg.append(text(PLOT.left - 6, y(fraction) + 4, "end", label));
  }
  for (const [fraction, label] of chart.xTicks) svg.append(text(x(fraction), PLOT.bottom + 16, "middle", label));
  svg.append(text(x(0.5), PLOT.bottom + 32, "middle", chart.xLabel));

  for (const curve of chart.curves) {
    const points = curve.points.map(([across, up]) => [x(across), y(up)]);
    const line = svgElement("polyline", { points: points.join(" "), stroke: curve.colour });
    const dots = points.map(([cx, cy]) => svgElement("circle", { cx, cy, r: 2.2 }));
    svg.append(svgElement("g", { "data-run": curve.run, fill: curve.colour }, line, ...dots));
  }
  return element("div", { class: "card padded" }, element("h3", {}, chart.title), svg);
}

// Replaces the charts on the page, and hides their section if there are none.
function showCharts(charts) {
  byId("solve").hidden = charts.length === 0;
  byId("charts").replaceChildren(...charts.map(chartCard));
}
