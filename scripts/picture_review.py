"""Take the manual's picture of a review page, on made-up products. It needs Chromium."""

import random
import subprocess
import tempfile
from pathlib import Path

import lshjoin

_PICTURE = Path(__file__).parents[1] / "docs" / "review.png"
# A product's name has one phrase from each of these.
_PARTS = (
    "Stainless steel, Cast iron, Enamelled, Copper, Non-stick, Aluminium, Ceramic, Carbon steel",
    "frying pan, saucepan, stockpot, wok, casserole, griddle, roasting tin, milk pan, steamer",
    "with glass lid, with wooden handle, with pouring spout, with folding handle, with two handles",
    "16 cm, 18 cm, 20 cm, 24 cm, 26 cm, 28 cm, 32 cm",
    "black, cream, dark blue, red, olive green, slate grey",
    "dishwasher safe, for induction hobs, oven safe, for camping, extra deep, heavy base",
)


def _misspelled(name: str, draw: random.Random) -> str:
    for _ in range(draw.randint(1, 4)):
        place = draw.randrange(len(name) - 1)
        first, second = name[place], name[place + 1]
        name = name[:place] + draw.choice((first, second + first, first * 2 + second)) + name[place + 2 :]
    return name


def main() -> None:
    draw = random.Random(0)
    names = [
        "{} {} {}, {}, {}, {}".format(*(draw.choice(part.split(", ")) for part in _PARTS))
        for _ in range(3000)
    ]
    names += [_misspelled(name, draw) for name in names[:1500]]
    with tempfile.TemporaryDirectory() as folder:
        products, page = Path(folder, "cookware.csv"), Path(folder, "review.html")
        products.write_text("name\n" + "".join(f'"{name}"\n' for name in names))
        lshjoin.review(lshjoin.join(products, 0.8, tokens="chars:3"), products, output=page)
        options = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1100,664"]
        quiet = ["--disable-background-networking", "--disable-component-update", f"--user-data-dir={folder}"]
        subprocess.run(["chromium", *options, *quiet, f"--screenshot={_PICTURE}", page.as_uri()], check=True)


if __name__ == "__main__":
    main()
