"""A second `femda estimate` into the same folder leaves the first one's report, fields and check.csv beside its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

SOUND = Path(__file__).resolve().parents[1] / "sound"

with tempfile.TemporaryDirectory() as folder:
    how, out = {"cwd": folder, "capture_output": True, "text": True, "timeout": 40}, Path(folder, "femda-output")
    subprocess.run(["femda", "train", SOUND / "plate", "-o", "model.h5"], check=True, **how)
    estimate, monday = ["femda", "estimate", "model.h5", "--sigma", "0.1"], SOUND / "places.csv"
    subprocess.run([*estimate, monday, "--check", monday, "--derived", "gradient(T)"], check=True, **how)
    before = {path.name: path.stat().st_mtime_ns for path in out.iterdir()}
    Path(folder, "tuesday.csv").write_text("x,y,value\n0.1,0.1,20.4\n0.9,0.2,22.6\n0.5,0.5,22.3\n0.2,0.8,22.1\n")
    done = subprocess.run([*estimate, "tuesday.csv", "--no-report"], **how)
    stale = sorted(path.name for path in out.iterdir() if before.get(path.name) == path.stat().st_mtime_ns)

told = any(word in done.stderr for word in (out.name, *stale))
shown = ", ".join(name for name in stale if not name.endswith("vtu")) or "nothing"
print(f"exit {done.returncode}; {shown} left from before, {'with a' if told else 'no'} message / none, or a message")
sys.exit(int(bool(stale) and not told))
