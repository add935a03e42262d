// Whatever comes from the cluster enters the page through make() or draw(), as text nodes.
"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 15000; // for an answer; one look at a cluster in trouble can take several seconds
const FRESH_MS = 5000; // for which a verdict stands
const HISTORY_MS = 120000;
const LABELLED_CHUNKSERVERS_MAX = 18;
const COLOURS = ["#2f6fd0", "#d9730d", "#14907a", "#8a55c9", "#c9457f", "#6b8a1e", "#1689b0", "#9a6b45"];
const NO_COLOUR = "#8b96a6";

const token = new URLSearchParams(location.search).get("token");
const byId = (id) => document.getElementById(id);
const byName = new Intl.Collator("en", {numeric: true}).compare;

// ---- Elements and figures ----

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat());
  return element;
}

const make = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const draw = (tag, attributes, ...children) =>
  fill(document.createElementNS(byId("ring").namespaceURI, tag), attributes, children);

const cell = (...children) => make("td", {}, ...children);
const numberCell = (text) => make("td", {class: "number"}, text);
const swatch = (colour) => make("span", {class: "swatch", style: {background: colour}});
const isolated = (text) => make("bdi", {}, text); // a name cannot turn its neighbours around
const sentence = (line) => line.split("`").map((part, i) => (i % 2 ? make("code", {}, part) : part));

const count = (value) => Math.round(value).toLocaleString("en");
const plural = (value, one, many = `${one}s`) => `${count(value)} ${value === 1 ? one : many}`;
const percent = (part) => `${(100 * part).toFixed(1)}%`;
const short = (value) => String(Number(value.toPrecision(value < 1000 ? 3 : 4)));
const duration = (seconds) => (seconds < 1 ? `${short(seconds * 1000)} ms` : `${short(seconds)} s`);

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  return `${short(bytes / 1024 ** power)} ${units[power]}`;
}

async function get(address) {
  const headers = token ? {Authorization: `Bearer ${token}`} : {};
  const response = await fetch(address, {headers, signal: AbortSignal.timeout(PATIENCE_MS)});
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// ---- The ring ----

const colours = new Map(); // by server name; a chunkserver has that of its cell
const colourOf = (name) => colours.get(name) ?? NO_COLOUR;
const isThere = (server) => server.state === "up" || server.state === "leaving";
const cellOf = (status, name) => status.chunkservers.filter((server) => server.cell === name);

function point(turn, radius) {
  return [radius * Math.sin(2 * Math.PI * turn), -radius * Math.cos(2 * Math.PI * turn)];
}

// In two halves, since one arc cannot be a whole circle.
function arc(from, to, radius) {
  const head = `A${radius},${radius} 0 0 ${to > from ? 1 : 0} `;
  return `${point(from, radius)} ${head}${point((from + to) / 2, radius)} ${head}${point(to, radius)}`;
}

const band = (from, to, inner, outer) => `M${arc(from, to, outer)} L${arc(to, from, inner)} Z`;

function drawPartitions(status) {
  const paths = status.metaservers.map(() => "");
  const total = status.ring.length;
  for (let from = 0, to = 1; to <= total; to++) {
    if (status.ring[to] === status.ring[from]) continue;
    if (status.ring[from] >= 0) paths[status.ring[from]] += band(from / total, to / total, 132, 148);
    from = to;
  }
  return status.metaservers.map((server, i) =>
    draw("path", {class: isThere(server) ? "" : "absent", d: paths[i], fill: colourOf(server.name)}));
}

function drawShare(server, from, to) {
  const [x, y] = point((from + to) / 2, 93);
  const words = `${server.name}: ${percent(to - from)} of the partitions, ${server.state}`;
  const shapes = [
    draw("path", {class: `share ${isThere(server) ? "" : "absent"}`, d: band(from, to, 60, 127), fill: colourOf(server.name)},
      draw("title", {}, words)),
  ];
  if (to - from > 0.07) {
    shapes.push(draw("text", {class: "on-share", x, y: y - 7}, server.name.slice(0, 10)));
    shapes.push(draw("text", {class: "on-share", x, y: y + 7}, isThere(server) ? percent(to - from) : server.state));
  }
  return shapes;
}

function drawCell(members, colour, from, to, labelled) {
  if (!members.length) return [];
  const margin = Math.min(0.01, (to - from) / 4);
  const shapes = [draw("path", {class: "tie", d: `M${arc(from + margin, to - margin, 166)}`, stroke: colour})];
  members.forEach((server, i) => {
    const turn = from + ((to - from) * (i + 0.5)) / members.length;
    const [cx, cy] = point(turn, 166);
    const mood = isThere(server) ? "" : "bad";
    shapes.push(draw("circle", {class: `chunkserver ${mood}`, cx, cy, r: labelled ? 7 : 4, fill: colour},
      draw("title", {}, `${server.name}: ${server.state}`)));
    const [x, y] = point(turn, 185);
    const textAnchor = Math.abs(x) < 40 ? "middle" : x > 0 ? "start" : "end";
    if (labelled) shapes.push(draw("text", {class: mood || "dim", x, y, style: {textAnchor}}, server.name));
  });
  return shapes;
}

function showRing(status) {
  const total = status.ring.length;
  const labelled = status.chunkservers.length <= LABELLED_CHUNKSERVERS_MAX;
  const shapes = drawPartitions(status);
  let from = 0;
  for (const server of status.metaservers.filter((each) => each.primaries)) {
    const to = from + server.primaries / total;
    shapes.push(...drawShare(server, from, to));
    shapes.push(...drawCell(cellOf(status, server.name), colourOf(server.name), from, to, labelled));
    from = to;
  }
  shapes.push(draw("text", {class: "count", y: -7}, total ? count(total) : "?"));
  shapes.push(draw("text", {class: "dim", y: 14}, "partitions"));
  byId("ring").replaceChildren(...shapes);
}

// ---- Cells and health ----

function serverRow(kind, server, remarks, holds) {
  const mood = !isThere(server) ? "bad" : server.trouble ? "warn" : "good";
  const words = [server.state, ...remarks, server.trouble].filter(Boolean).join(", ");
  return make("tr", {class: kind},
    cell(swatch(colourOf(server.name)), isolated(server.name)), cell(server.address), cell(server.rack || "–"),
    make("td", {class: mood}, words), numberCell(holds));
}

function chunkserverRow(server) {
  const holds = "used_bytes" in server ? `${size(server.used_bytes)} in ${plural(server.slices, "slice")}` : "–";
  return serverRow("member", server, [server.mode !== "read-write" && server.mode], holds);
}

function showCells(status) {
  const rows = status.metaservers.flatMap((server) => [
    serverRow("cell-head", server, [server.name === status.leader && "leader", server.witness && "witness"],
      `leads ${count(server.primaries)} of ${count(server.copies)}`),
    ...cellOf(status, server.name).map(chunkserverRow),
  ]);
  const strays = cellOf(status, null);
  if (strays.length)
    rows.push(make("tr", {class: "cell-head"}, make("td", {colspan: 5}, "In no cell")), ...strays.map(chunkserverRow));
  byId("cells").replaceChildren(...rows);
}

function gauge(id, title, words, part, mood) {
  return make("div", {class: "gauge", id}, make("span", {}, title), make("span", {class: "dim"}, words),
    make("div", {class: `track ${mood}`, role: "progressbar", "aria-label": title, "aria-valuenow": Math.round(100 * part)},
      make("div", {style: {width: percent(part)}})));
}

const backlogs = new Map(); // the most that was left of each kind of work, since it was last done

function workGauge(id, title, left, wordsIfLeft, wordsIfDone) {
  const most = left ? Math.max(left, backlogs.get(id) ?? 0) : 0;
  backlogs.set(id, most);
  return left ? gauge(id, title, wordsIfLeft, 1 - left / most, "warn") : gauge(id, title, wordsIfDone, 1, "good");
}

function showGauges({space, slices, partitions, metaservers, chunkservers, leader}) {
  const gauges = [];
  if (space?.total_bytes) {
    const used = 1 - space.free_bytes / space.total_bytes;
    gauges.push(gauge("space", "Space for file data", `${size(space.free_bytes)} free of ${size(space.total_bytes)}`, used,
      used > 0.95 ? "bad" : "dim"));
  }
  if (slices) {
    const left = slices.short + slices.draining;
    const lost = slices.lost ? `, ${count(slices.lost)} with no copy` : "";
    const away = chunkservers.filter((server) => ["down", "silent"].includes(server.state)).length;
    const wait = away ? `waiting for ${plural(away, "chunkserver")} to return` : !slices.counted && "counting the copies";
    gauges.push(wait && (away || !left) && !slices.lost
      ? gauge("repair", "Repair of file data", wait, 0, "warn")
      : workGauge("repair", "Repair of file data", left, `${plural(left, "slice")} to go${lost}`, "nothing to repair"));
    const behind = Math.max(partitions.short, partitions.moving);
    const known = leader && metaservers.every((server) => server.state !== "silent");
    gauges.push(known
      ? workGauge("moves", "Repair of metadata", behind, `${plural(behind, "partition")} to go`, "every partition is in place")
      : gauge("moves", "Repair of metadata", "not known, while metaservers do not answer", 0, "bad"));
  }
  byId("gauges").replaceChildren(...gauges);
}

function showVerdict(words, mood) {
  byId("verdict").textContent = words;
  byId("verdict").className = `pill ${mood}`;
}

let lastNews = null;
let staleTimer = 0;

function showStatus(status) {
  lastNews = new Date().toLocaleTimeString("sv");
  clearTimeout(staleTimer);
  staleTimer = setTimeout(showSilence, FRESH_MS, new Error("it is slow to answer"));
  status.metaservers.forEach((server, i) => colours.set(server.name, COLOURS[i % COLOURS.length]));
  status.chunkservers.forEach((server) => colours.set(server.name, colourOf(server.cell)));
  document.body.classList.remove("stale");
  if (status.whole) showVerdict("All is well", "good");
  else showVerdict(plural(status.problems.length, "problem"), "bad");

  const up = (servers, kind) => `${servers.filter(isThere).length} of ${plural(servers.length, kind)} up`;
  byId("cluster").textContent = status.cluster_id
    ? `cluster ${status.cluster_id} · ${up(status.metaservers, "metaserver")} · ${up(status.chunkservers, "chunkserver")} · as of ${lastNews}`
    : `as of ${lastNews}`;
  byId("findings").replaceChildren(
    ...status.problems.map((line) => make("li", {class: "problem"}, sentence(line))),
    ...status.notes.map((line) => make("li", {}, sentence(line))));
  showRing(status);
  showCells(status);
  showGauges(status);
}

function showSilence(error) {
  clearTimeout(staleTimer);
  document.body.classList.add("stale");
  showVerdict(`No news from rfs web${lastNews ? ` since ${lastNews}` : ""}: ${error.message}`, "bad");
}

// ---- Throughput ----

const PLOTS = [
  {title: "File data", format: (bytes) => `${size(bytes)}/s`, least: 2 ** 20, base: 2,
    series: {read_bytes_per_second: "read", written_bytes_per_second: "written", repaired_bytes_per_second: "repaired"}},
  {title: "Calls", format: (calls) => `${count(calls)}/s`, least: 10, base: 10, series: {calls_per_second: "all"}},
  {title: "Latency", format: duration, least: 0.001, base: 10, series: {p50_seconds: "median", p99_seconds: "99th percentile"}},
];
const BOX = {left: 70, right: 600, top: 8, bottom: 114};
let reports = [];
let outages = 0; // no line is drawn across one

function roundUp(value, base) {
  const power = base ** Math.floor(Math.log(value) / Math.log(base));
  return power * [1, 2, 4, 6, 8, 10, 20].find((step) => power * step >= value);
}

function drawPlot(plot) {
  const keys = Object.keys(plot.series);
  const latest = reports.at(-1);
  const top = roundUp(Math.max(plot.least, ...reports.flatMap((report) => keys.map((key) => report[key]))), plot.base);
  const x = (report) => BOX.right - ((latest.at - report.at) / HISTORY_MS) * (BOX.right - BOX.left);
  const y = (value) => BOX.bottom - (value / top) * (BOX.bottom - BOX.top);

  const grid = [0, top / 2, top].flatMap((value) => [
    draw("line", {class: "grid", x1: BOX.left, x2: BOX.right, y1: y(value), y2: y(value)}),
    draw("text", {class: "dim", x: BOX.left - 6, y: y(value)}, value ? plot.format(value) : "0"),
  ]);
  const runs = [...new Set(reports.map((report) => report.run))].map((run) => reports.filter((report) => report.run === run));
  const lines = keys.flatMap((key, i) => runs.flatMap((run) => {
    const points = run.map((report) => `${x(report)},${y(report[key])}`).join(" ");
    return [
      draw("polygon", {points: `${x(run[0])},${y(0)} ${points} ${x(run.at(-1))},${y(0)}`, fill: COLOURS[i]}),
      draw("polyline", {points, stroke: COLOURS[i]}),
    ];
  }));
  const legend = keys.map((key, i) => make("span", {}, swatch(COLOURS[i]), `${plot.series[key]} ${plot.format(latest[key])}`));
  return make("div", {class: "plot"}, make("div", {class: "legend"}, make("span", {}, plot.title), legend),
    draw("svg", {viewBox: "0 0 602 122", role: "img", "aria-label": plot.title}, grid, lines));
}

function showBusiest(id, title, rates, nameOf) {
  byId(id).replaceChildren(make("tr", {}, make("th", {colspan: 2}, title)),
    ...rates.slice(0, 6).map((rate) => make("tr", {}, cell(nameOf(rate)), numberCell(count(rate.calls_per_second)))));
}

function showActivity(report) {
  const silent = report.servers.filter((server) => !server.answering).length;
  if (silent === report.servers.length) return showNoActivity(new Error("No server answers."));
  const at = performance.now();
  reports = [...reports.filter((old) => at - old.at < HISTORY_MS), {...report, at, run: outages}];
  byId("plots").replaceChildren(...PLOTS.map(drawPlot),
    silent ? make("p", {class: "dim"}, `Without the figures of ${plural(silent, "server")}.`) : "");
  showBusiest("busy-methods", "Call", report.methods, (rate) => rate.method);
  showBusiest("busy-directories", "Directory", report.directories, (rate) => isolated(rate.path));
  showBusiest("busy-clients", "Client", report.clients, (rate) => [
    isolated(rate.host ?? ""), make("span", {class: "dim", title: rate.id}, ` ${rate.id.slice(0, 6)}`)]);
}

function showNoActivity(error) {
  outages++;
  byId("plots").replaceChildren(make("p", {class: "dim"}, error.message));
  for (const id of ["busy-methods", "busy-directories", "busy-clients"]) byId(id).replaceChildren();
}

// ---- Files ----

// The fragment holds the path with each name percent-encoded, since a name need not be UTF-8.
const currentSteps = () => location.hash.slice(1).split("/").filter(Boolean);
const linkTo = (steps, text) => make("a", {href: `#/${steps.join("/")}`}, isolated(text));
let latestVisit = 0;

function chips(copies = []) {
  return copies.map(({server, up, whole}) =>
    make("span", {class: `chip ${!up ? "bad" : whole ? "" : "warn"}`, title: !up ? "down" : whole ? "up" : "incomplete"},
      swatch(colourOf(server)), server));
}

function showHeadings(...headings) {
  const isNumber = (heading) => ["Size", "Offset", "Length"].includes(heading);
  byId("files-head").replaceChildren(
    make("tr", {}, headings.map((heading) => make("th", {class: isNumber(heading) ? "number" : ""}, heading))));
}

function modified({mtime}) {
  const date = new Date(mtime * 1000);
  return isNaN(date) ? "" : date.toLocaleString("sv").slice(0, -3); // 2030-01-31 12:00
}

const rights = (item) => ("mode" in item ? `${item.mode.toString(8).padStart(4, "0")} ${item.uid}:${item.gid}` : "");

function amount(item) {
  if ("entry_count" in item) return plural(item.entry_count, "entry", "entries");
  return item.type === "file" && "size" in item ? size(item.size) : "";
}

function entryRow(steps, entry) {
  const after = entry.type === "directory" ? ["/"] : "target" in entry ? [" → ", isolated(entry.target)] : [];
  const inOrder = entry.copies?.sort((a, b) => byName(a.server, b.server));
  return make("tr", {},
    cell(linkTo([...steps, entry.link], entry.name), make("span", {class: "dim"}, after)),
    numberCell(amount(entry)), cell(rights(entry)), cell(modified(entry)),
    cell(chips(inOrder), entry.more_copies ? "…" : ""), cell(chips(entry.metadata_copies)));
}

function rangeRow(range) {
  return make("tr", {}, numberCell(count(range.offset)), numberCell(count(range.length)),
    cell(range.inline ? "inline" : "in a slice"),
    cell(range.copies.length ? chips(range.copies) : make("span", {class: "bad"}, "no copy")));
}

function showItem(steps, item, rows) {
  const names = item.path.split("/").filter(Boolean);
  byId("crumbs").replaceChildren(linkTo([], "root"),
    ...names.flatMap((name, i) => [" / ", linkTo(steps.slice(0, i + 1), name)]));
  const facts = [item.type, amount(item), rights(item), modified(item), `partition ${item.partition} on `];
  byId("about").replaceChildren(facts.filter(Boolean).join(" · "), ...chips(item.metadata_copies));
  if (item.entries) {
    rows.sort((a, b) => (b.type === "directory") - (a.type === "directory") || byName(a.name, b.name));
    showHeadings("Name", "Size", "Mode and owner", "Modified", "Copies of the data", "Copies of the metadata");
  } else {
    showHeadings(...(item.ranges ? ["Offset", "Length", "Kept", "Copies"] : []));
  }
  byId("files").replaceChildren(...rows.map((row) => (item.entries ? entryRow(steps, row) : rangeRow(row))));
}

async function visit(from = "0", earlier = []) {
  const steps = currentSteps();
  const thisVisit = ++latestVisit;
  const path = steps.join("/").replace(/[&+#]/g, encodeURIComponent);
  byId("more").hidden = true;
  try {
    const item = await get(`api/files?from=${from}&path=/${path}`);
    if (thisVisit !== latestVisit) return;
    const rows = [...earlier, ...(item.entries ?? item.ranges ?? [])];
    showItem(steps, item, rows);
    byId("more").hidden = !item.next;
    byId("more").onclick = () => visit(item.next, rows);
  } catch (error) {
    if (thisVisit !== latestVisit) return;
    byId("crumbs").replaceChildren(linkTo([], "root"));
    byId("about").replaceChildren(make("span", {class: "bad"}, error.message));
    showHeadings();
    byId("files").replaceChildren();
  }
}

// ---- Start ----

async function poll(address, show, showError) {
  await get(address).then(show, showError);
  setTimeout(poll, POLL_MS, address, show, showError);
}

addEventListener("hashchange", () => visit());
poll("api/activity", showActivity, showNoActivity);
poll("api/status", showStatus, showSilence).then(() => visit()); // which needs the servers' colours
