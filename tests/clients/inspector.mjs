// Uses the inspector as a person would, in the Chromium that is on PATH.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const [inspector, hubUrl, topic, markup, nextEvent] = process.argv.slice(2);
const executablePath = execFileSync("sh", ["-c", "command -v chromium || command -v chromium-browser"]).toString().trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-quic", "--disable-gpu"] });
try {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("console", (message) => complaints.push(message.text()));
  page.on("request", (request) => request.url().startsWith(inspector) || complaints.push(request.url()));

  await page.goto(inspector);
  await page.getByRole("link", { name: topic }).waitFor();
  for (const key of ["Tab", "Tab", "Tab", "Enter"]) await page.keyboard.press(key);
  await page.getByText(`Sample Case ${markup}`).waitFor();
  assert.equal(await page.locator("main img").count(), 0);
  await page.getByRole("region", { name: "Findings" }).getByText("12 mm").waitFor();

  const timeline = page.getByRole("region", { name: "Timeline" });
  assert.deepEqual(await timeline.getByRole("columnheader").allTextContents(), ["Time", "Request", markup, "viewer", "absent"]);
  const open = timeline.getByRole("row").filter({ has: page.getByText("DiagnosticReport-open", { exact: true }) });
  assert.deepEqual(await open.locator(".lane").allTextContents(), ["✕refused 409", "✓followed", "○missed it"]);

  const background = () => page.evaluate("getComputedStyle(document.body).backgroundColor");
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await background(), light);
  await page.setViewportSize({ width: 390, height: 800 });
  assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 390);

  await timeline.focus();
  await fetch(hubUrl, { method: "POST", body: nextEvent });
  await page.getByText("MRN-p2", { exact: true }).waitFor();
  assert.equal(await page.evaluate("document.activeElement.id"), "Timeline");
  assert.deepEqual(complaints, []);

  await page.context().setOffline(true);
  await page.getByRole("alert").getByText("may be out of date").waitFor();
  await page.context().setOffline(false);
  await page.getByRole("alert").waitFor({ state: "hidden" });
  console.log("seen");
} finally {
  await browser.close();
}
