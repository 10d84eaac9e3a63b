import shlex
from pathlib import Path

from anchorslam.commands.options import OutFolder


def demo(out: OutFolder = Path("cache/demo")) -> None:
    """Render a room, map it, and track another path in it through a server. Nothing is downloaded."""
    from anchorslam.terminal import Bars, StatusLine, show
    from slam_lab.scenes.demo import run_demo

    figures = run_demo(out, Bars(), [StatusLine()])
    show(
        {
            "frames with a global pose": f"{figures['coverage']:.1%}",
            "first global pose": f"{figures['first_pose_s']:.2f} s",
            "median error (synthetic)": f"{1000 * figures['median_m']:.1f} mm, {figures['median_deg']:.3f}°",
            "trajectory plot": out / "run/trajectory.png",
            "overlay video": out / "run/overlay.mp4",
            "report": out / "run/report.html",
        }
    )
    folder = shlex.quote(str(out / "map"))
    print(
        f"\nTo open the page, run `anchorslam serve {folder} --web 127.0.0.1:8080`\n"
        "and visit http://127.0.0.1:8080/map. For AR in your own room, run\n"
        "`anchorslam share places/`, and open the code that it prints on a phone."
    )
