"""Open reports in headless Chromium, and print their console errors and network requests.

    python -m benchmarks.browser result/report.html --shots DIR
    python -m benchmarks.browser --simulate 10000 --shots DIR

It speaks the DevTools protocol over a pipe, so it needs nothing but `chromium`. It exits with 1 if a page logs
anything, asks for anything, or has a plot that does not load.
"""

import argparse
import base64
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np

import iontrace as it
from benchmarks.cubes import SimulatedCube
from benchmarks.stored_cube import write_cube
from iontrace.errors import sized

_WIDTH, _SHOT_HEIGHT = 1040, 1900
#: Chromium's own services stay off, and no name resolves. What a page asks for is reported all the same.
_FLAGS = (
    *("--headless", "--disable-gpu", "--remote-debugging-pipe", "--no-first-run", "--hide-scrollbars"),
    *("--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"),
)
_PAGE = """({
    height: document.documentElement.scrollHeight, plots: document.images.length, scripts: document.scripts.length,
    broken: [...document.images].filter(image => !image.naturalWidth).length, styles: document.styleSheets.length,
    breaks: [...document.querySelectorAll('section')].map(section => section.offsetTop),
})"""


class Browser:
    def __init__(self, process: subprocess.Popen) -> None:
        self._process, self._ids, self._buffer = process, count(1), b""
        self.events: list[dict] = []

    def call(self, method: str, session: str | None = None, **params: object) -> dict:
        message = {"id": next(self._ids), "method": method, "params": params}
        self._process.stdin.write(json.dumps(message | ({"sessionId": session} if session else {})).encode() + b"\0")
        self._process.stdin.flush()
        while (reply := self._receive()).get("id") != message["id"]:
            pass
        if "error" in reply:
            raise RuntimeError(f"{method}: {reply['error']}")
        return reply["result"]

    def wait_for(self, method: str) -> None:
        while not any(event["method"] == method for event in self.events):
            self._receive()

    def _receive(self) -> dict:
        while b"\0" not in self._buffer:
            if not (data := self._process.stdout.read1(1 << 20)):
                raise RuntimeError("Chromium has ended")
            self._buffer += data
        text, _, self._buffer = self._buffer.partition(b"\0")
        if "method" in (message := json.loads(text)):
            self.events.append(message)
        return message


@contextmanager
def chromium() -> Iterator[Browser]:
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        sys.exit("chromium is not installed.")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        # Chromium reads from descriptor 3 and writes to 4. As root, it starts only without its sandbox.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program, *_FLAGS]
        command += [f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0), "about:blank"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                yield Browser(process)
            finally:
                process.terminate()


def examine(browser: Browser, report: Path, shots: Path | None) -> bool:
    target = browser.call("Target.createTarget", url="about:blank")["targetId"]
    session = browser.call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
    for domain in ("Page", "Network", "Log", "Runtime"):
        browser.call(f"{domain}.enable", session)
    browser.call(
        "Emulation.setDeviceMetricsOverride", session, width=_WIDTH, height=900, deviceScaleFactor=1, mobile=False
    )
    browser.events.clear()
    browser.call("Page.navigate", session, url=(url := report.absolute().as_uri()))
    browser.wait_for("Page.loadEventFired")
    page = browser.call("Runtime.evaluate", session, expression=_PAGE, returnByValue=True)["result"]["value"]
    for number, (top, bottom) in enumerate(_pieces([*page["breaks"], page["height"]]) if shots else ()):
        clip = {"x": 0, "y": top, "width": _WIDTH, "height": bottom - top, "scale": 1}
        shot = browser.call("Page.captureScreenshot", session, clip=clip, captureBeyondViewport=True)
        (shots / f"{report.absolute().parent.name}-{number}.png").write_bytes(base64.b64decode(shot["data"]))
    browser.call("Target.closeTarget", targetId=target)

    def said(*methods: str) -> list[dict]:
        return [event["params"] for event in browser.events if event["method"] in methods]

    logged = said(
        "Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown", "Page.javascriptDialogOpening"
    )
    asked = [request["request"]["url"] for request in said("Network.requestWillBeSent")]
    asked = [own for own in asked if own != url and not own.startswith("data:")]
    print(
        f"{report}: {sized(report.stat().st_size)}; {page['plots']} plots, {page['broken']} broken; "
        f"{page['scripts']} scripts; {len(logged)} console messages; {len(asked)} network requests"
    )
    for line in (*logged, *asked):
        print(f"    {str(line)[:300]}")
    return not (logged or asked or page["broken"] or page["scripts"]) and page["styles"] == 1


def _pieces(breaks: list[int]) -> Iterator[tuple[int, int]]:
    """Screenshots end between sections."""
    top = last = 0
    for at in breaks:
        if at - top > _SHOT_HEIGHT and last > top:
            yield top, last
            top = last
        last = at
    yield top, last


class _Cohort(SimulatedCube):
    """Four conditions that each change some proteins, and one bad sample in 2,000: weak, gappy or noisy."""

    def __getitem__(self, region: tuple[slice, slice]) -> np.ndarray:
        block, protein = super().__getitem__((region[0], slice(None))), self._protein
        rng = np.random.default_rng(1)
        changes = rng.normal(0, 0.8, (4, protein[-1] + 1)) * (rng.random((4, protein[-1] + 1)) < 0.05)
        samples = np.arange(self.shape[0])[region[0]]
        block *= np.exp2(changes.astype(np.float32))[:, protein][samples % 4]
        for row in np.flatnonzero(samples % 2000 == 77):
            noise = np.random.default_rng(samples[row]).normal(size=block.shape[1])
            block[row] *= (0.03, np.where(noise > 0.5, 1, np.nan), np.exp2(2 * noise))[samples[row] // 2000 % 3]
        return block[:, region[1]]


def simulate(folder: Path, n_samples: int, n_ions: int) -> Path:
    cube, design = _Cohort(n_samples, n_ions), folder / "design.tsv"
    rows = [
        f"{name}\t{'ABCD'[at % 4]}\tplate {at * 5 // n_samples}" for at, name in enumerate(cube.labels["sample"].values)
    ]
    design.write_text("\n".join(["sample\tcondition\tbatch", *rows]))
    it.lfq(write_cube(folder, cube), design=design, out=(out := folder / f"simulated-{n_samples}"))
    return it.write_report(out)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reports", nargs="*", type=Path)
    parser.add_argument("--simulate", type=int, metavar="N", help="also the report of this many simulated samples")
    parser.add_argument("--ions", type=int, default=4000, help="of the simulated samples")
    parser.add_argument("--work", type=Path, metavar="DIR", help="keep the simulated result here")
    parser.add_argument("--shots", type=Path, metavar="DIR", help="save screenshots here")
    options = parser.parse_args()
    for folder in filter(None, (options.work, options.shots)):
        folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        reports = list(options.reports)
        if options.simulate:
            reports.append(simulate(options.work or Path(scratch), options.simulate, options.ions))
        with chromium() as browser:
            outcomes = [examine(browser, report, options.shots) for report in reports]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
