"""Run demos, and make the gallery's picture of each from those that it writes."""

import argparse
import subprocess
import sys
from pathlib import Path

from PIL import Image, ImageChops

CHECKOUT = Path(__file__).resolve().parents[2]
GALLERY = CHECKOUT / "docs/images/gallery"
LARGEST = (1100, 420)  # in pixels
GAP = 60

# The pictures in each demo's result folder that stand side by side in the gallery.
PANELS = {
    "any_dimension": ["space_5/solution.png", "critical/solution.png"],
    "bratu_branch": ["branches.png"],
    "coupled_system": ["b_3/solution.png"],
    "curved_surface": ["a_9/solution.png"],
    "ginzburg_landau": ["lowest/solution.png"],
    "henon_branches": ["branches.png"],
    "henon_disk": ["l_0.5/solution.png", "l_1/solution.png"],
    "henon_interval": ["l_2/solution.png", "even/solution.png"],
    "indefinite_operator": ["a_-5/solution.png", "a_-30/solution.png"],
    "instabilities": ["vortex/spectrum.png"],
    "nlse_square": ["lambda_-4/solution.png", "lambda_10/solution.png"],
    "nonlocal_terms": ["choquard/solution.png", "kirchhoff/branches.png"],
    "nucleation": ["path.png"],
    "parted_mixture": ["side_by_side/solution.png"],
    "piecewise_diffusion": ["k_1/solution.png", "k_5/solution.png"],
    "robin_boundary": ["beta_1/solution.png", "beta_10/solution.png"],
    "two_solutions": ["stable/solution.png", "saddle/solution.png"],
    "unstructured_3d": ["solution.png"],
    "vortex_lattice": ["solution.png"],
    "whole_plane": ["solution.png"],
}


def read_without_margins(path: Path) -> Image.Image:
    picture = Image.open(path).convert("RGB")
    return picture.crop(ImageChops.invert(picture).getbbox())


def join(panels: list[Image.Image]) -> Image.Image:
    """Side by side on white, small, and with a palette, which keeps the file small too."""
    width = sum(panel.width + GAP for panel in panels)
    row = Image.new("RGB", (width, max(panel.height for panel in panels) + GAP), "white")
    left = GAP // 2
    for panel in panels:
        row.paste(panel, (left, GAP // 2))
        left += panel.width + GAP
    row.thumbnail(LARGEST, Image.Resampling.LANCZOS)
    return row.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demos", nargs="*", help="their names; by default all")
    parser.add_argument("--results", type=Path, default=CHECKOUT / "results", help="their output")
    parser.add_argument("--reuse", action="store_true", help="take the output that is there")
    options = parser.parse_args()
    if unknown := set(options.demos) - set(PANELS):
        parser.error(f"no {', '.join(sorted(unknown))} in PANELS, which has {', '.join(PANELS)}")
    for name in options.demos or PANELS:
        out = options.results / name
        if not options.reuse:
            demo = CHECKOUT / "demos" / f"{name}.py"
            subprocess.run([sys.executable, demo, "--out", out], check=True)
        picture = join([read_without_margins(out / panel) for panel in PANELS[name]])
        picture.save(GALLERY / f"{name}.png", optimize=True)
        print(f"Wrote {GALLERY.relative_to(CHECKOUT)}/{name}.png")


if __name__ == "__main__":
    main()
