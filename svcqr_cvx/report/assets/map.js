// The report's map. web_map.py makes its data. Users' text only ever becomes the text of a node.
"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const SIDE = 256, MOST_DOTS = 1500, INK = "#1d2329", GREY = "#c9ccd0";
  const markNames = Object.keys(data.marks);

  function element(tag, text = "", className = "") {
    return Object.assign(document.createElement(tag), { textContent: text, className });
  }

  function decode(text, Kind) {
    return new Kind(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  }

  function unpack(packed) {
    if (!packed) return null;
    if (packed.floats !== undefined) return decode(packed.floats, Float32Array);
    return Float64Array.from(decode(packed.steps, Uint16Array), (k) => (k === 65535 ? NaN : packed.low + k * packed.step));
  }

  // To three digits of the colours' range, so that near values can be told apart.
  function number(value) {
    const digits = 2 - Math.floor(Math.log10(layer.limits[2] - layer.limits[1]));
    const shown = digits > 8 ? value.toPrecision(4) : value.toFixed(Math.max(digits, 0));
    return Number.isFinite(value) ? shown.replace("-", "−") : "no end";
  }

  function colour(value) {
    const [low, , high] = layer.limits, share = Math.min(Math.max((value - low) / (high - low), 0), 1);
    return `rgb(${data.colours[Math.round(share * (data.colours.length - 1))]})`;
  }

  function has(site, mark) {
    return Boolean(shown.flags[site] & (1 << markNames.indexOf(mark)));
  }

  function describe(site) {
    const lines = [`${layer.title}: ${number(shown.values[site])}`];
    if (place.names?.[site]) lines.unshift(place.names[site]);
    if (shown.lower) lines.push(`95% interval ${number(shown.lower[site])} to ${number(shown.upper[site])}`);
    if (has(site, "encircle")) {
      lines.push(`clearly ${shown.values[site] > layer.limits[1] ? "above" : "below"} the global value`);
    }
    if (has(site, "grey")) lines.push(data.marks.grey);
    const excludesZero = shown.lower && shown.lower[site] * shown.upper[site] > 0;
    if (has(site, "hatch")) lines.push(data.marks.hatch + (excludesZero ? ", given how many sites were tested" : ""));
    return lines;
  }

  function read(site, at) {
    tooltip.close();
    pointer.remove();
    if (site === null) {
      const sampled = place.count > shown.values.length ? ` Values are given at ${shown.values.length} of the sites.` : "";
      byId("reading").textContent = `Point at the map, or tap it, for the value at a place.${sampled}`;
      return;
    }
    const lines = describe(site);
    byId("reading").textContent = lines.join(" · ");
    tooltip.setLatLng(at).setContent(element("span", lines.join("\n"))).openOn(map);
    if (!place.shapes) pointer.setLatLng(at).addTo(map);
  }

  function position(k) {
    return [SIDE * place.xy[2 * k + 1], SIDE * place.xy[2 * k]];
  }

  function pointAt(event) {
    if (place.shapes) return event.type === "click" && read(null);
    const x = event.latlng.lng / SIDE, y = event.latlng.lat / SIDE;
    let nearest = null, least = Math.max(0.04, 20 / SIDE / 2 ** map.getZoom()) ** 2;
    for (let k = 0; k < shown.values.length; k++) {
      const square = (place.xy[2 * k] - x) ** 2 + (place.xy[2 * k + 1] - y) ** 2;
      if (square < least) [nearest, least] = [k, square];
    }
    read(nearest, nearest === null ? null : position(nearest));
  }

  function hatching(background) {
    const tile = Object.assign(document.createElement("canvas"), { width: 6, height: 6 }), pen = tile.getContext("2d");
    for (const fill of [background, "rgba(255,255,255,0.35)"]) {
      pen.fillStyle = fill;
      pen.fillRect(0, 0, 6, 6);
    }
    pen.strokeStyle = "#595959";
    pen.lineWidth = 0.6;
    pen.moveTo(0, 6);
    pen.lineTo(6, 0);
    pen.stroke();
    return pen.createPattern(tile, "repeat");
  }

  function style(site) {
    const marked = (mark) => byId("marks").checked && has(site, mark), plain = colour(shown.values[site]);
    const fillColor = has(site, "grey") ? GREY : marked("hatch") ? (shown.hatchings[plain] ??= hatching(plain)) : plain;
    const clear = marked("encircle");
    return { fillColor, fillOpacity: 1, color: clear ? INK : "#8c8c8c", weight: clear ? 1.6 : 0.5 };
  }

  function polygons() {
    const rings = decode(place.rings, Uint32Array), shapes = decode(place.shapes, Uint32Array);
    const run = (starts, k, each) => Array.from({ length: starts[k + 1] - starts[k] }, (_, i) => each(starts[k] + i));
    // Those with a heavy outline come last, so that no neighbour covers it.
    const order = [...shown.values.keys()].sort((a, b) => has(a, "encircle") - has(b, "encircle"));
    const shape = (k, look) => L.polygon(run(shapes, k, (ring) => run(rings, ring, position)), look);
    const leftOut = run([order.length, shapes.length - 1], 0, (k) =>
      shape(k, { color: "#b0b4b9", weight: 0.5, fillColor: "white", fillOpacity: 1, interactive: false }),
    );
    const fitted = order.map((site) =>
      shape(site, { ...style(site), bubblingMouseEvents: false })
        .on("mousemove click", (event) => read(site, event.latlng))
        .on("mouseout", () => read(null)),
    );
    return [...leftOut, ...fitted];
  }

  function surface(bounds) {
    const parts = layer.image ? [L.imageOverlay(layer.image, bounds, { pane: "tilePane" })] : [];
    if (!byId("marks").checked) return parts;
    if (layer.hatched) {
      // The image only masks a background of stripes, which keep their width at any zoom.
      const stripes = L.imageOverlay(layer.hatched, bounds, { pane: "tilePane", className: "hatched" });
      parts.push(stripes.on("add", () => (stripes.getElement().style.maskImage = `url(${layer.hatched})`)));
    }
    const lines = (layer.outlines ?? []).map((text) => {
      const xy = decode(text, Uint16Array), at = (k) => (SIDE * xy[k]) / 65534;
      return Array.from({ length: xy.length / 2 }, (_, k) => [at(2 * k + 1), at(2 * k)]);
    });
    return lines.length ? [...parts, L.polyline(lines, { color: INK, weight: 1, interactive: false })] : parts;
  }

  // A surface shows its sites once the view is close, and few enough are in it.
  function drawDots() {
    dots.clearLayers();
    const view = map.getBounds().pad(0.1);
    if (place.shapes || (layer.image && map.getZoom() < map.getMinZoom() + 1.5)) return;
    const sites = [...shown.values.keys()].filter((site) => view.contains(position(site)));
    if (layer.image && sites.length > MOST_DOTS) return;
    const radius = Math.min(Math.max(150 / Math.sqrt(sites.length), 1.5), layer.image ? 4 : 7);
    for (const site of sites) {
      dots.addLayer(L.circleMarker(position(site), { ...style(site), radius, stroke: radius > 2, interactive: false }));
    }
  }

  function drawRuler() {
    const perPixel = place.length / SIDE / 2 ** map.getZoom(), power = 10 ** Math.floor(Math.log10(110 * perPixel));
    const length = power * ([5, 2].find((factor) => factor * power <= 110 * perPixel) ?? 1);
    ruler.style.width = `${length / perPixel}px`;
    const [size, unit] = place.unit && length < 1 ? [1000 * length, "m"] : [length, place.unit];
    ruler.textContent = `${size.toLocaleString("en", { maximumSignificantDigits: 1 })} ${unit}`;
  }

  function drawLegend() {
    const bar = element("div", "", "bar"), ends = element("div", "", "ends");
    bar.style.background = `linear-gradient(to right, ${data.colours.map((rgb) => `rgb(${rgb})`)})`;
    const middle = layer.limits[1] ? " (global value)" : "";
    ends.append(...layer.limits.map((value, k) => element("span", number(value) + (k === 1 ? middle : ""))));
    const marks = layer.marks.filter((mark) => byId("marks").checked || mark === "grey");
    const keys = [...marks, ...(place.leftOut ? ["empty"] : [])].map((mark) => {
      const line = element("div", data.marks[mark]);
      line.prepend(element("span", "", `key ${mark}`));
      return line;
    });
    const heading = layer.label.startsWith(layer.title) ? layer.label : `${layer.title}: ${layer.label}`;
    byId("legend").replaceChildren(element("div", layer.caption ? `${heading} (${layer.caption})` : heading), bar, ends, ...keys);
  }

  function show() {
    const alike = data.layers.filter((each) => each.title === byId("effect").value), earlier = place;
    layer = alike.find((each) => each.quantile === byId("quantile").value) ?? alike[0];
    byId("quantile").value = layer.quantile;
    place = data.places[layer.place];
    place.xy ??= decode(place.points, Float32Array);
    shown = { flags: decode(layer.flags, Uint8Array), hatchings: {} };
    for (const name of ["values", "lower", "upper"]) shown[name] = unpack(layer[name]);
    const bounds = [[0, 0], [SIDE * place.size[1], SIDE * place.size[0]]];
    if (!earlier || Math.abs(place.length / earlier.length - 1) > 0.3) {
      byId("map").style.aspectRatio = `${place.size[0]} / ${place.size[1]}`;
      map.invalidateSize().setMinZoom(-5).fitBounds(bounds, { animate: false }).setMinZoom(map.getZoom() - 0.5);
    } else if (place !== earlier) {
      // The same sites in a frame with another margin: keep the view on them.
      const ratio = earlier.length / place.length, { lat, lng } = map.getCenter();
      const moved = (at, k) => (at - (SIDE * earlier.size[k]) / 2) * ratio + (SIDE * place.size[k]) / 2;
      map.setView([moved(lat, 1), moved(lng, 0)], map.getZoom() - Math.log2(ratio), { animate: false });
    }
    ground.clearLayers();
    for (const part of place.shapes ? polygons() : surface(bounds)) ground.addLayer(part);
    byId("marking").hidden = layer.marks.every((mark) => mark === "grey");
    drawDots();
    drawRuler();
    drawLegend();
    read(null);
  }

  let layer, place, shown;
  const options = { crs: L.CRS.Simple, preferCanvas: true, attributionControl: false, zoomSnap: 0, maxZoom: 12 };
  const map = L.map("map", { ...options, scrollWheelZoom: false });
  const ground = L.layerGroup().addTo(map), dots = L.layerGroup().addTo(map), ruler = element("div", "", "ruler");
  const tooltip = L.tooltip({ direction: "top", offset: [0, -8] });
  const pointer = L.circleMarker([0, 0], { radius: 6, color: INK, weight: 2, fill: false, interactive: false });
  Object.assign(L.control({ position: "bottomleft" }), { onAdd: () => ruler }).addTo(map);
  for (const [id, key] of [["effect", "title"], ["quantile", "quantile"]]) {
    for (const text of new Set(data.layers.map((each) => each[key]))) byId(id).add(new Option(text, text));
  }
  byId("quantiles").hidden = byId("quantile").length < 2;
  for (const id of ["effect", "quantile", "marks"]) byId(id).addEventListener("change", show);
  show();
  map.on("mousemove click", pointAt).on("moveend", drawDots).on("zoomend", drawRuler);
  // The wheel scrolls the page until the map has been clicked.
  map.on("focus", () => map.scrollWheelZoom.enable()).on("blur", () => map.scrollWheelZoom.disable());
  byId("map").addEventListener("mouseleave", () => tooltip.close());
})();
