// Ask /backtest.json about the run every second, and about a date when the user picks one.

const DAY = 86400000;
const POLL_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 20000;

const chosen = {}; // the user's choices, which go with each question
const dates = new Axis();
const overDates = { choose, pick, redraw };
const charts = new Panels(byId("charts"), () => dates, overDates);
const smallCharts = new Panels(byId("small-charts"), () => dates, overDates);
const detailCharts = new Panels(byId("detail-charts"), () => new Axis(), { choose, redraw });

let summary = {}; // the last that the run said
let drawing = null; // the last answer with charts
let picked = null; // the date, in milliseconds
let detail = null; // the answer about a date
let detailAsked = ""; // stands for the last question about a date
let latestPoll = 0;
let timer;

async function ask(question) {
  const signal = AbortSignal.timeout(PATIENCE_MILLISECONDS);
  const response = await fetch(`backtest.json?${new URLSearchParams(question)}`, { signal });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function poll() {
  clearTimeout(timer);
  const number = ++latestPoll;
  const answer =
    document.hidden && drawing
      ? {}
      : await ask({ ...chosen, have: drawing?.version ?? "" }).catch(() => null);
  if (number !== latestPoll) return;
  timer = setTimeout(poll, POLL_MILLISECONDS);
  if (!answer) {
    const state = summary.state === "running" ? "out of reach" : summary.state;
    const problem = "The server no longer answers. The page shows what it last said.";
    summary = { ...summary, state, problem, is_live: false };
  } else if (answer.title) take(answer);
  else if (answer.problem) summary = { ...summary, state: "out of reach", problem: answer.problem };
  drawSummary();
}

function take(answer) {
  if (answer.run !== summary.run) forgetRun();
  if (answer.run) chosen.run = answer.run;
  // Without its client the scheduler has only the run's progress, so the other numbers stay.
  const kept = answer.problem && { ...summary, figures: { ...summary.figures, ...answer.figures } };
  summary = kept ? { ...kept, ...answer, figures: kept.figures } : answer;
  if (answer.charts) {
    drawing = answer;
    const [first] = Object.values(drawing.shortcuts);
    if (picked === null && first) {
      picked = Date.parse(first);
      // A default may depend on the dates that are done, and must not change under the user.
      for (const { choice } of drawing.charts) if (choice) chosen[choice.name] ??= choice.value;
    }
    redraw();
  }
  askDetail();
}

function forgetRun() {
  [summary, drawing, picked, detail, detailAsked] = [{}, null, null, null, ""];
  dates.zoomed = null;
  redraw();
}

// If so, the page keeps what it has, and points at the message that says why.
function isOutOfReach() {
  if (summary.is_live !== false) return false;
  byId("problem").animate({ background: ["#f0c75e", "#fff4d6"] }, 800);
  return true;
}

function choose(name, value) {
  if (name !== "run" && isOutOfReach()) return;
  chosen[name] = value;
  if (name !== "run") askDetail();
  poll();
}

function pick(date) {
  const all = drawing.columns.date;
  if (byId("overview").hidden || isOutOfReach()) return;
  picked = all.reduce((best, other) =>
    Math.abs(other - date) < Math.abs(best - date) ? other : best,
  );
  redraw();
  askDetail();
}

function step(by) {
  const date = drawing?.columns.date[drawing.columns.date.indexOf(picked) + by];
  if (date !== undefined) pick(date);
}

async function askDetail() {
  if (picked === null) return;
  const question = { ...chosen, date: dayName(picked) };
  const revision = drawing.columns.revision[drawing.columns.date.indexOf(picked)];
  const asked = JSON.stringify([question, revision]);
  if (asked === detailAsked) return;
  detailAsked = asked;
  byId("detail").classList.add("waiting");
  const answer = await ask(question).catch(() => ({ problem: "The server does not answer." }));
  if (asked !== detailAsked) return;
  byId("detail").classList.remove("waiting");
  const subject = JSON.stringify(question);
  if (!answer.problem) detail = { ...answer, subject };
  else if (detail?.subject !== subject) detail = { caption: answer.problem, date: question.date };
  if (answer.problem && summary.is_live !== false) detailAsked = ""; // the next poll asks again
  drawDetail();
}

function drawSummary() {
  const {
    title = "",
    state = "",
    runs = {},
    stages = [],
    figures = {},
    alerts = [],
    notes = [],
  } = summary;
  const isRunning = state === "running";
  document.title = `Backtest: ${title}`;
  fill(byId("title"), title, (text) => [text]);
  fill(byId("state"), state, () => (state === "none" ? [] : [state]));
  byId("state").dataset.state = state;
  byId("stages").classList.toggle("overview", Boolean(summary.is_overview));
  const choice =
    Object.keys(runs).length > 1 ? { name: "run", options: runs, value: summary.run } : null;
  fill(byId("runs"), choice, () => menu(choice, choose));
  const shown = Object.entries(figures).filter(([label]) => isRunning || label !== "time left");
  fill(byId("figures"), shown, () =>
    shown.map(([label, text]) => element("div", {}, `${label} `, element("b", {}, text))),
  );
  fill(
    byId("stages"),
    stages.map((stage) => ({ ...stage, is_active: stage.is_active && isRunning })),
    (all) => all.map(stageBar),
  );
  fill(byId("alerts"), alerts, () => alerts.map((text) => element("p", {}, text)));

  const command = summary.is_live === false && summary.command;
  byId("problem").hidden = !summary.problem;
  fill(byId("problem"), [summary.problem ?? "", command], ([text]) =>
    command ? [text, " For the whole page, run ", element("code", {}, command)] : [text],
  );
  const others = notes.filter((text) => !alerts.includes(text));
  drawFold("notes", others.length, "warning", others, (text) => element("p", {}, text));
}

function drawFold(id, count, noun, items, build) {
  const fold = byId(id);
  fold.hidden = !count;
  fill(fold.firstElementChild, count, () => [
    `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`,
  ]);
  fill(fold.lastElementChild, items, () => items.map(build));
}

function redraw() {
  const { columns, failures = [], small_charts: small = [] } = drawing ?? {};
  const large = columns?.state.some((state) => state !== "pending") ? drawing.charts : [];
  byId("overview").hidden = byId("help").hidden = !large.length;
  dates.cover(large.length ? columns.date : (small[0]?.columns.date ?? []), 3 * DAY);
  charts.resize(large.length).forEach((panel, n) => panel.draw(large[n], columns, picked));
  smallCharts.resize(small.length).forEach((panel, n) => panel.draw(small[n], columns, picked));
  if (drawing) {
    fill(byId("table"), drawing.table, (table) => choiceTable(table, choose));
    fill(byId("grid"), drawing.grid, tileGrid);
  }
  const count = failures.reduce((sum, group) => sum + group.dates.length, 0);
  drawFold("failures", count, "failed date", failures, ({ cause, dates: days }) =>
    element("p", {}, ...days.map((day) => dateButton(day, day)), cause),
  );
  drawDetail();
}

function dateButton(label, day) {
  return element("button", { onclick: () => pick(Date.parse(day)) }, label);
}

function drawDetail() {
  byId("detail").hidden = picked === null;
  const {
    date = "",
    caption: text = "",
    choice = null,
    tiles = [],
    charts: list = [],
  } = detail ?? {};
  fill(byId("date"), date, () => [date]);
  fill(byId("detail-caption"), text, () => [text]);
  fill(byId("detail-choice"), choice, () => menu(choice, choose));
  fill(byId("shortcuts"), Object.entries(drawing?.shortcuts ?? {}), (all) =>
    all.map((pair) => dateButton(...pair)),
  );
  fill(byId("tiles"), tiles, () => {
    const buttons = tiles.map(([value, tile, isShown]) => {
      const onclick = () => choose(detail.tiles_of, value);
      return element(
        "button",
        { ...shaded(tile), onclick, className: isShown ? "shown" : "" },
        tile[0],
      );
    });
    return tiles.length ? [caption(detail.tiles_title), ...buttons] : [];
  });
  const panels = detailCharts.resize(list.length);
  panels.forEach((panel, n) => {
    panel.axis.cover(list[n].columns[list[n].x], 0.05);
    panel.draw(list[n]);
  });
  const entries = new Map(
    panels.flatMap((panel) => panel.entries()).map((entry) => [entry[0], entry]),
  );
  drawLegend(byId("detail-legend"), [...entries.values()], redraw);
}

byId("earlier").onclick = () => step(-1);
byId("later").onclick = () => step(1);
document.onkeydown = (event) => {
  const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (by && event.target.tagName !== "SELECT" && !event.altKey) step(by);
};
poll();
