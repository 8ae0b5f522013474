// The report's plot. Users' text only ever enters the page as textContent.
(async () => {
  "use strict";
  const OBSERVED = "#33475b", FILLED = "#d9531e", BAND = "#d9531e38", SUSPECT = "#8e24aa";
  const [EMPTY, READ, FILL] = [0, 1, 2];
  const element = (id) => document.getElementById(id);
  const table = JSON.parse(element("data").textContent);

  // The inverse of `pack` in packing.py.
  async function unpack(text) {
    const letters = atob(text), packed = new Uint8Array(letters.length);
    for (let i = 0; i < letters.length; i++) packed[i] = letters.charCodeAt(i);
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const width = bytes[0], numbers = new Float64Array((bytes.length - 1) / width);
    for (let i = 0, total = 0; i < numbers.length; i++) {
      let unsigned = 0;
      for (let plane = width - 1; plane >= 0; plane--) unsigned = 256 * unsigned + bytes[1 + plane * numbers.length + i];
      numbers[i] = total += bytes[1 + i] & 1 ? -(unsigned + 1) / 2 : unsigned / 2;
    }
    return numbers;
  }

  const [steady, ahead] = table.times?.steady ? await Promise.all([table.times.steady, table.times.ahead].map(unpack)) : [];
  const counts = table.times?.counts && (await unpack(table.times.counts)).map((millionths) => millionths / 1e6);
  const firstRows = [0];
  table.series.lengths.forEach((length, series) => firstRows.push(firstRows[series] + length));

  // A column over all series, and its gaps from the least certain.
  async function openColumn(column) {
    const [state, known, below, above] = await Promise.all([column.state, column.value, column.below, column.above].map(unpack));
    const [value, lower, upper] = [0, 1, 2].map(() => new Float64Array(state.length));
    const unit = 10 ** -column.decimals, gaps = [];
    for (let row = 0, series = 0, cell = 0, fill = 0; row < state.length; row++) {
      if (row === firstRows[series + 1]) series++;
      if (state[row] === EMPTY) continue;
      value[row] = lower[row] = upper[row] = known[cell++] * unit;
      if (state[row] === READ) continue;
      lower[row] -= below[fill] * unit;
      upper[row] += above[fill++] * unit;
      if (row === firstRows[series] || state[row - 1] !== FILL) gaps.push({ series, first: row, width: 0 });
      const gap = gaps.at(-1);
      gap.last = row;
      gap.width = Math.max(gap.width, upper[row] - lower[row]);
    }
    return { ...column, state, value, lower, upper, gaps: gaps.sort((a, b) => b.width - a.width) };
  }

  let column, series = 0, gapNumber = -1, suspectNumber = -1, plot, overview;
  const ownGaps = () => column.gaps.filter((gap) => gap.series === series);
  const ownSuspects = () => Object.keys(column.suspects).map(Number).filter((row) => row >= firstRows[series] && row < firstRows[series + 1]);
  const figure = (number) => number.toFixed(Math.max(0, Math.min(column.decimals, 20)));
  const place = (row) => (steady ?? counts)?.[row] ?? row - firstRows[series];

  function when(row) {
    if (counts) return `${table.times.name} ${counts[row]}`;
    if (!steady) return `row ${row - firstRows[series]}`;
    return new Date(steady[row] + ahead[row]).toISOString().replace("T", " ").replace(/(:00)?\.000Z$|Z$/, "");
  }

  // How far the table's own clock is ahead at any time, so that the axis follows it through summer time.
  function aheadAt(time) {
    let [low, high] = [firstRows[series], firstRows[series + 1] - 1];
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if (steady[middle] <= time) low = middle; else high = middle - 1;
    }
    return ahead[low];
  }

  // The fill and its band reach to the readings on either side.
  function lines() {
    const first = firstRows[series], end = firstRows[series + 1], { state } = column;
    const data = [[], [], [], [], []];
    for (let row = first; row < end; row++) {
      // A suspect reading is only ringed, since one far-off value would flatten the plot.
      const trusted = state[row] === READ && !column.suspects[row];
      const edge = trusted && ((row > first && state[row - 1] === FILL) || (row + 1 < end && state[row + 1] === FILL));
      const drawn = state[row] === FILL || (edge && !column.turn);
      data[0].push(place(row));
      data[1].push(drawn ? column.upper[row] : null);
      data[2].push(drawn ? column.lower[row] : null);
      data[3].push(drawn ? column.value[row] : null);
      data[4].push(trusted ? column.value[row] : null);
    }
    return data;
  }

  function describe(index) {
    const row = firstRows[series] + index, state = index == null ? undefined : column.state[row];
    const end = (number) => figure(column.turn ? column.start + ((((number - column.start) % column.turn) + column.turn) % column.turn) : number);
    const interval = () => `${+(100 * table.level).toFixed(2)}% interval ${end(column.lower[row])} ${column.turn ? "clockwise " : ""}to ${end(column.upper[row])}`;
    element("reading").textContent =
      state === READ ? `${when(row)}: ${figure(column.value[row])}, observed`
      : state === FILL ? `${when(row)}: ${figure(column.value[row])}, filled; ${interval()}`
      : state === EMPTY ? `${when(row)}: left empty` : "";
    if (state && column.suspects[row]) element("reading").textContent += `; suspect reading (${column.suspects[row]})`;
    if (state && row in column.replaced) element("reading").textContent += `, which was ${column.replaced[row]}`;
  }

  // Shows that stretch, moved and cut to lie within the series.
  function view(from, to) {
    const x = plot.data[0], whole = x.at(-1) - x[0];
    const span = Math.min(Math.max(to - from, (4 * whole) / x.length), whole);
    const min = Math.max(x[0], Math.min((from + to - span) / 2, x.at(-1) - span));
    if (span > 0) plot.setScale("x", { min, max: min + span });
  }

  function zoom(factor, shift = 0) {
    const { min, max } = plot.scales.x, middle = (min + max) / 2 + shift * (max - min), half = (factor * (max - min)) / 2;
    view(middle - half, middle + half);
  }

  function markView() {
    if (!element("view")) return;
    const x = plot.data[0], share = (value) => (100 * (value - x[0])) / (x.at(-1) - x[0] || 1);
    const [left, right] = [plot.scales.x.min, plot.scales.x.max].map((value) => Math.max(0, Math.min(share(value), 100)));
    Object.assign(element("view").style, { left: `${left}%`, width: `${right - left}%` });
  }

  // Dots where there is room for them, and always on a reading that no line reaches.
  function dots(colour, wanted) {
    const filter = (chart, index) => {
      const [from, to] = chart.series[0].idxs, state = column.state.subarray(firstRows[series]), found = [];
      const roomy = 5 * (to - from) < chart.width, stride = Math.ceil((to - from + 1) / (4 * chart.width));
      for (let i = from; i <= to; i += stride) {
        const alone = chart.data[index][i - 1] == null && chart.data[index][i + 1] == null;
        if (state[i] === wanted && (roomy || alone || column.turn)) found.push(i);
      }
      return found;
    };
    return { show: false, filter, size: 4, width: 0, fill: colour };
  }

  // An angle's band does not reach to its neighbours, so a lone filled cell gets a whisker.
  function whiskers(chart) {
    const [x, upper, lower] = chart.data, [from, to] = chart.series[0].idxs, { ctx, bbox } = chart;
    ctx.fillStyle = BAND;
    for (let i = from; column.turn && i <= to; i++) {
      if (upper[i] == null || upper[i - 1] != null || upper[i + 1] != null) continue;
      const left = chart.valToPos(x[i], "x", true), [top, bottom] = [upper[i], lower[i]].map((end) => chart.valToPos(end, "y", true));
      if (left >= bbox.left && left <= bbox.left + bbox.width) ctx.fillRect(left - 2, top, 4, bottom - top);
    }
  }

  function ringSuspects(chart) {
    const { ctx, bbox } = chart;
    Object.assign(ctx, { strokeStyle: SUSPECT, lineWidth: 1.5 * devicePixelRatio });
    for (const row of ownSuspects()) {
      const left = chart.valToPos(place(row), "x", true), top = chart.valToPos(column.value[row], "y", true);
      if (left < bbox.left || left > bbox.left + bbox.width) continue;
      ctx.beginPath();
      ctx.arc(left, Math.max(bbox.top, Math.min(top, bbox.top + bbox.height)), 5 * devicePixelRatio, 0, 2 * Math.PI);
      ctx.stroke();
    }
  }

  // A few fills among many readings would be too small to see.
  function markGaps(chart) {
    const { ctx, bbox } = chart;
    ctx.fillStyle = FILLED;
    for (const gap of ownGaps()) {
      const [left, right] = [gap.first, gap.last].map((row) => chart.valToPos(place(row), "x", true));
      const from = Math.max(left, bbox.left), to = Math.min(right, bbox.left + bbox.width);
      if (from <= to) ctx.fillRect(from, bbox.top - 6 * devicePixelRatio, Math.max(to - from, devicePixelRatio), 4 * devicePixelRatio);
    }
  }

  // The row under the pointer, or a ring within a few pixels of it.
  function pointedAt(chart) {
    const away = (row) => Math.abs(chart.valToPos(place(row), "x") - chart.cursor.left);
    const ring = ownSuspects().filter((row) => away(row) <= 6).sort((a, b) => away(a) - away(b))[0];
    return ring === undefined || chart.cursor.idx == null ? chart.cursor.idx : ring - firstRows[series];
  }

  // Where only suspect readings are in view, they set the scale.
  function heights(chart, min, max) {
    const values = min == null ? ownSuspects().map((row) => column.value[row]).sort((a, b) => a - b) : [min, max];
    return uPlot.rangeNum(values[0] ?? 0, values.at(-1) ?? 1, 0.1, true);
  }

  function read(index) {
    const x = plot.data[0], { min, max } = plot.scales.x;
    if (x[index] < min || x[index] > max) view(x[index] - (max - min) / 2, x[index] + (max - min) / 2);
    queueMicrotask(() => (plot.setCursor({ left: plot.valToPos(x[index], "x"), top: 0 }), describe(index)));
  }

  function draw() {
    for (const chart of [plot, overview]) chart?.destroy();
    const data = lines(), width = element("plot").clientWidth, unseen = { stroke: "transparent", points: { show: false } };
    // A line would cross the whole plot wherever an angle passes north.
    const line = (colour, state) => ({ stroke: colour, width: column.turn ? 0 : 1.3, points: dots(colour, state) });
    const shared = {
      width, ms: 1, legend: { show: false }, scales: { x: { time: Boolean(steady) }, y: { range: heights } },
      tzDate: (time) => uPlot.tzDate(new Date(time + (steady ? aheadAt(time) : 0)), "Etc/UTC"),
      series: [{}, unseen, unseen, line(FILLED, FILL), line(OBSERVED, READ)],
      bands: [{ series: [1, 2], fill: BAND }],
    };
    const YEAR = 31536e6, DAY = 864e5, none = [null, null, null, null, null, null, 1];
    const stamps = [[YEAR, "{YYYY}", ...none], [28 * DAY, "{MMM}", "\n{YYYY}", ...none.slice(1)], [DAY, "{D} {MMM}", "\n{YYYY}", ...none.slice(1)],
      [6e4, "{HH}:{mm}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", ...none.slice(3)], [1e3, "{HH}:{mm}:{ss}", ...none], [1, "{ss}.{fff}", ...none]];
    const axisWidth = (chart, labels) => 22 + 7 * Math.max(3, ...(labels ?? []).map((label) => label?.length ?? 0));
    let touched, isTouch;
    plot = new uPlot({
      ...shared, height: Math.min(380, 0.75 * width),
      // Two taps read two points, and only a mouse's double click shows everything again.
      cursor: { y: false, points: { show: false }, bind: { dblclick: (chart, target, reset) => (event) => isTouch || reset(event) } },
      axes: [{ space: 70, ...(steady ? { values: stamps } : {}) }, { size: axisWidth }],
      hooks: { draw: [whiskers, markGaps, ringSuspects], setCursor: [(chart) => describe(pointedAt(chart))], setScale: [() => queueMicrotask(markView)] },
    }, data, element("plot"));
    overview = new uPlot({
      ...shared, height: 56, padding: [4, 0, 4, 0], cursor: { show: false }, axes: [{ show: false }, { show: false }],
      series: shared.series.map((one) => ({ ...one })), bands: [], scales: { x: { time: false } },
    }, data, element("overview"));
    overview.over.append(Object.assign(document.createElement("div"), { id: "view" }));
    const pan = (event) => {
      const middle = overview.posToVal(event.clientX - overview.over.getBoundingClientRect().left, "x");
      const half = (plot.scales.x.max - plot.scales.x.min) / 2;
      if (event.buttons) view(middle - half, middle + half);
    };
    overview.over.onpointerdown = (event) => (overview.over.setPointerCapture(event.pointerId), pan(event));
    overview.over.onpointermove = pan;
    plot.over.onpointerdown = plot.over.onpointermove = (event) => {
      if (event.type === "pointerdown") touched = event.offsetX;
      if ((isTouch = event.pointerType === "touch")) plot.setCursor({ left: event.offsetX, top: event.offsetY });
    };
    plot.over.onpointerup = (event) => {
      const ends = [touched, event.offsetX].sort((a, b) => a - b);
      if (event.pointerType !== "touch") return;
      const index = plot.posToIdx(event.offsetX);
      if (ends[1] - ends[0] <= 20) return;
      view(...ends.map((left) => plot.data[0][plot.posToIdx(left)]));
      queueMicrotask(() => read(index));
    };
    const accounts = new Map(column.drewOn), sources = accounts.get(table.series.names[series]) ?? accounts.get("") ?? [];
    element("drew-on").textContent = sources.length && ownGaps().length ? `The fill drew on ${sources.join("; ")}.` : "";
    element("series").value = series;
    describe(null);
  }

  function showGap(number) {
    gapNumber = number;
    const gaps = ownGaps(), gap = gaps[number], name = table.series.names[series];
    const count = gaps.length.toLocaleString("en"), where = name ? ` at ${name}` : "";
    element("previous").disabled = number <= 0;
    element("next").disabled = number + 1 >= gaps.length;
    if (!gap) {
      element("gap").textContent = gaps.length ? `${count} gaps${where}. “Next gap” goes through them, from the least certain.` : `No gap was filled in this column${where}.`;
      return;
    }
    const rows = gap.last - gap.first + 1, margin = Math.max(24, rows);
    element("gap").textContent = `Gap ${number + 1} of ${count}${where}: ${rows.toLocaleString("en")} row${rows > 1 ? "s" : ""} from ${when(gap.first)}, with an interval up to ${figure(gap.width)} wide.`;
    view(place(Math.max(gap.first - margin, firstRows[series])), place(Math.min(gap.last + margin, firstRows[series + 1] - 1)));
    queueMicrotask(() => read(gap.first - firstRows[series]));
  }

  async function chooseColumn(index) {
    element("column").value = index;
    const opened = await openColumn(table.columns[index]);
    // A later choice may have overtaken this one.
    if (+element("column").value !== index) return;
    const { min, max } = plot?.scales.x ?? {};
    column = opened;
    draw();
    if (min != null) view(min, max);
    showGap(-1);
  }

  table.series.names.forEach((name, index) => element("series").add(new Option(name, index)));
  table.columns.forEach((one, index) => element("column").add(new Option(one.name, index)));
  element("series").onchange = (event) => ((series = +event.target.value), draw(), showGap(-1));
  element("column").onchange = (event) => chooseColumn(+event.target.value);
  element("plot").onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key], from = plot.cursor.idx ?? plot.series[0].idxs[0] - step;
    if (step) event.preventDefault(), read(Math.max(0, Math.min(from + step, plot.data[0].length - 1)));
  };

  // Those of every column and series. A run of suspect readings counts as one.
  const suspects = table.columns.flatMap((one, index) =>
    Object.keys(one.suspects).map(Number).filter((row) => !one.suspects[row - 1] || firstRows.includes(row)).map((row) => ({ index, row })));

  async function showSuspect() {
    const number = ++suspectNumber % suspects.length, { index, row } = suspects[number];
    series = firstRows.findLastIndex((first) => first <= row);
    await chooseColumn(index);
    element("gap").textContent = `Suspect ${number + 1} of ${suspects.length}: ${column.suspects[row]}, from ${when(row)}.`;
    view(place(Math.max(row - 24, firstRows[series])), place(Math.min(row + 24, firstRows[series + 1] - 1)));
    queueMicrotask(() => read(row - firstRows[series]));
  }

  element("suspect").disabled = !suspects.length;
  const actions = {
    suspect: showSuspect,
    next: () => showGap(gapNumber + 1), previous: () => showGap(gapNumber - 1), all: () => view(plot.data[0][0], plot.data[0].at(-1)),
    in: () => zoom(0.5), out: () => zoom(2), earlier: () => zoom(1, -0.5), later: () => zoom(1, 0.5),
  };
  for (const [id, action] of Object.entries(actions)) element(id).onclick = action;
  for (const button of document.querySelectorAll("[data-place]")) {
    const index = table.columns.findIndex((one) => one.place === +button.dataset.place);
    button.disabled = index < 0;
    button.onclick = () => chooseColumn(index).then(() => element("fills").scrollIntoView());
  }
  addEventListener("resize", () => {
    const width = element("plot").clientWidth;
    plot?.setSize({ width, height: Math.min(380, 0.75 * width) });
    overview?.setSize({ width, height: overview.height });
  });
  await chooseColumn(table.columns.reduce((best, one, index) => (one.fills > table.columns[best].fills ? index : best), 0));
})();
