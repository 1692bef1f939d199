"""Loads a report in headless Chromium, and compares what the browser built with the JSON.

Usage: report_check.py SCENARIO RESULTS-DIRECTORY. The scenario has one swept key and one repeat.
"""

import csv
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from html.parser import HTMLParser
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

Json = dict[str, Any]

# None of these can run or fetch anything.
TAGS = set(
    "html head meta title style body header h1 h2 p dl dt dd div span aside ul li section details "
    "summary pre table thead tbody tr th td small wbr figure figcaption "
    "svg line polyline polygon rect text".split()
)
VOID = {"meta", "wbr"}
CHARTS = {"trade-off": 2, "sweep": 2, "timeline": 4, "distribution": 2, "stages": 2, "fairness": 2}


@dataclass
class Element:
    tag: str
    attributes: dict[str, str | None]
    children: list["Element | str"] = field(default_factory=list)

    def walk(self) -> Iterator["Element"]:
        for child in self.children:
            if isinstance(child, Element):
                yield child
                yield from child.walk()

    def all(self, tag: str) -> list["Element"]:
        return [element for element in self.walk() if element.tag == tag]

    def by_id(self, name: str) -> "Element":
        found = [element for element in self.walk() if element.attributes.get("id") == name]
        expect(f"elements with the id {name}", len(found), 1)
        return found[0]

    def text(self) -> str:
        return "".join(child if isinstance(child, str) else child.text() for child in self.children)

    def rows(self) -> list[dict[str, str]]:
        headings = [heading.text() for heading in self.all("th")]
        cells = ([cell.text() for cell in row.all("td")] for row in self.all("tr")[1:])
        return [dict(zip(headings, row, strict=True)) for row in cells]


class Tree(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.open = [Element("document", {})]

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        element = Element(tag, dict(attrs))
        self.open[-1].children.append(element)
        if tag not in VOID:
            self.open.append(element)

    def handle_endtag(self, tag: str) -> None:
        self.open.pop()

    def handle_data(self, data: str) -> None:
        self.open[-1].children.append(data)


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        sys.exit(f"report: {what}: found {found!r}, expected {wanted!r}")


def load(page: Path) -> tuple[Element, list[str]]:
    """The document that Chromium makes of the page, and every path that it asked for."""
    requests: list[str] = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            requests.append(self.path)
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(page.read_bytes())

        def log_message(self, format: str, *args: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
            command = (
                "chromium --headless --disable-gpu --disable-quic --no-first-run --disable-sync "
                "--disable-background-networking --disable-component-update --dump-dom"
            ).split()
            command += ["--no-sandbox"] if os.geteuid() == 0 else []
            command += [
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                f"--user-data-dir={profile}",
                f"http://127.0.0.1:{server.server_port}/report.html",
            ]
            browser = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120)
        server.shutdown()
    if browser.returncode != 0 or not browser.stdout:
        sys.exit(f"report: Chromium failed:\n{browser.stderr}")
    tree = Tree()
    tree.feed(browser.stdout)
    return tree.open[0], requests


def check_inert(page: Element, requests: list[str], scenario: Json) -> None:
    expect("unexpected elements", {element.tag for element in page.walk()} - TAGS, set())
    names = {name for element in page.walk() for name in element.attributes}
    active = {name for name in names if name.startswith("on") or name.endswith(("src", "href"))}
    expect("attributes that run or fetch", active, set())
    styles = "".join(style.text() for style in page.all("style"))
    expect("fetches in the styles", [word for word in ("url(", "@import") if word in styles], [])
    expect("requests", [path for path in requests if path != "/favicon.ico"], ["/report.html"])
    metas = {meta.attributes.get("http-equiv"): meta.attributes for meta in page.all("meta")}
    policy = metas.get("Content-Security-Policy", {}).get("content") or ""
    expect("the policy", policy.split(";")[0], "default-src 'none'")

    expect("the title", page.all("title")[0].text(), f"{scenario['name']} · FlashOrder")
    expect("the heading", page.all("h1")[0].children, [scenario["name"]])
    expect("the description", page.by_id("description").children, [scenario["description"]])
    shown = tomllib.loads(page.by_id("scenario").all("pre")[0].text())
    expect("the name in the scenario's text", shown["name"], scenario["name"])


def check_table(page: Element, section: str, wanted: list[dict[str, str]]) -> None:
    expect(f"whether the JSON has figures for {section}", bool(wanted), True)
    rows = page.by_id(section).rows()
    expect(f"rows in {section}", len(rows), len(wanted))
    for figures in wanted:
        if not any(figures.items() <= row.items() for row in rows):
            sys.exit(f"report: no row in {section} has {figures}. The rows are {rows}")


def check_figures(page: Element, runs: list[Json]) -> None:
    summary, stages, latency, fairness = [], [], [], []
    for run in runs:
        labels = {"engine": run["engine"], "workload.rate": str(run["rate"])}
        figures = {f"{p} ms": f"{run['latency_ms'][p]:,.1f}" for p in ("p50", "p95", "p99")}
        figures["tx/s"] = f"{run['throughput_tps']:,.0f}"
        figures["not committed"] = f"{run['submitted'] - run['committed']:,}"
        figures["peak MB"] = f"{run['peak_rss_mb']:,.0f}"
        summary.append(labels | figures)
        stages.append(labels | {t["stage"]: f"{t['us']:,.1f}" for t in run["costs"]["stages"]})
        if legs := run["costs"]["latency"]:
            latency.append(labels | {t["stage"]: f"{t['us'] / 1e3:,.1f}" for t in legs})
        if fair := run["fairness"]:
            figures = {
                "robust pairs in order": f"{fair['rps']:.4f}",
                "ceiling for any order": f"{fair['rps_ceiling']:.4f}",
                "protected pairs inverted": (
                    f"{fair['inverted_protected']:,} of {fair['protected_pairs']:,}"
                ),
                "largest group": f"{fair['max_group']:,}",
            }
            fairness.append(labels | figures)
        for warning in run["warnings"]:
            expect(f"shows {warning!r}", warning in page.by_id("warnings").text(), True)
    check_table(page, "summary", summary)
    check_table(page, "stages", stages)
    check_table(page, "latency", latency)
    check_table(page, "fairness", fairness)

    trips = [trip for run in runs for trip in run["round_trips"]]
    routes = []
    for route in {(trip["client"], trip["configured_ms"]) for trip in trips}:
        times = [t["measured_ms"] for t in trips if (t["client"], t["configured_ms"]) == route]
        low, high = f"{min(times):,.1f}", f"{max(times):,.1f}"
        routes.append(
            {
                "configured ms": f"{route[1]:,.1f}",
                "measured ms": f"{statistics.median(times):,.1f}",
                "range": f"{low}–{high}" if low != high else "-",
            }
        )
    check_table(page, "round-trips", routes)


def check_charts(page: Element, runs: list[Json]) -> None:
    for section, count in CHARTS.items():
        charts = page.by_id(section).all("svg")
        expect(f"charts in {section}", len(charts), count)
        wanted = {run["engine"] for run in runs if section != "fairness" or run["fairness"]}
        wanted |= {"kill 4"} if section == "timeline" else set()
        for chart in charts:
            labels = {text.text().strip() for text in chart.all("text")}
            expect(f"labels missing from a chart in {section}", wanted - labels, set())

    # Reads the throughput chart as a person would: each line's height against the grid.
    chart = page.by_id("sweep").all("svg")[0]
    grid = [float(line.attributes["y1"] or "") for line in chart.all("line")]
    ticks = [text.text() for text in chart.all("text") if text.attributes["text-anchor"] == "end"]
    per_pixel = max(float(tick.replace(",", "")) for tick in ticks) / (max(grid) - min(grid))
    lines = [line for line in chart.all("polyline") if line.attributes["stroke-width"] == "2"]
    points = [point for line in lines for point in (line.attributes["points"] or "").split()]
    drawn = sorted((max(grid) - float(point.split(",")[1])) * per_pixel for point in points)
    measured = sorted(run["throughput_tps"] for run in runs)
    expect("points in the throughput chart", len(drawn), len(measured))
    wrong = [(a, b) for a, b in zip(drawn, measured, strict=True) if abs(a - b) > 2 * per_pixel]
    expect("throughputs drawn in the wrong place", wrong, [])


def check_csv(path: Path, runs: list[Json]) -> None:
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    found = [(row["engine"], float(row["throughput_tps"]), float(row["p50_ms"])) for row in rows]
    wanted = [(run["engine"], run["throughput_tps"], run["latency_ms"]["p50"]) for run in runs]
    expect("the CSV", found, wanted)


def main() -> None:
    scenario_file, directory = map(Path, sys.argv[1:])
    scenario = tomllib.loads(scenario_file.read_text(encoding="utf-8"))
    runs = json.loads((directory / "results.json").read_bytes())["runs"]
    planned = len(scenario["engines"]) * len(scenario["sweep"][0]["values"])
    expect("failures", [run["failure"] for run in runs], [None] * planned)
    page, requests = load(directory / "report.html")
    check_inert(page, requests, scenario)
    check_figures(page, runs)
    check_charts(page, runs)
    check_csv(directory / "results.csv", runs)
    print(f"The report shows the figures of all {len(runs)} runs, and its markup stayed text.")


if __name__ == "__main__":
    main()
