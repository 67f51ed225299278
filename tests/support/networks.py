"""Small networks for tests, written as `.inp` text."""

import shutil
from pathlib import Path

import numpy as np

BLOCK9 = Path(__file__).parents[2] / "config" / "block9"


def inp(units="LPS", **sections):
    """Rows are separated by "|"."""
    sections["options"] = f"UNITS {units}|" * bool(units) + sections.get("options", "")
    return "".join(
        f"[{name.upper()}]\n" + "".join(f"{row.strip()}\n" for row in rows.split("|"))
        for name, rows in sections.items()
    )


def hazen_williams(flow, length, diameter, roughness):
    """The loss in metres, in the SI form of EPANET's law."""
    return (
        10.6668 * length * np.sign(flow) * abs(flow) ** 1.852 / roughness**1.852 / diameter**4.871
    )


def copy_block9(folder, *replacements, more=""):
    """Each replacement is (file, old, new)."""
    shutil.copytree(BLOCK9, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("data"))
    for name, old, new in replacements:
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))
    with (folder / "site.toml").open("a") as file:
        file.write(more)
    return folder / "site.toml"


def random_network(seed, devices=False, formula="H-W", options=""):
    """A looped network with two sources; with `devices`, also pumps, valves, emitters and leaks."""
    random = np.random.default_rng(seed)
    count = int(random.integers(8, 60))
    ends = [(int(random.integers(max(i - 4, 0), i)), i) for i in range(1, count)]
    ends += [tuple(random.choice(count, 2, replace=False)) for _ in range(count // 2)]
    demands = random.uniform(0, 3, count) * (random.random(count) < 0.8)
    roughness = {"H-W": (80, 140), "D-W": (0.01, 2), "C-M": (0.009, 0.016)}[formula]

    def pipe(name, start, end, status=""):
        size = f"{random.uniform(20, 900):.1f} {random.choice([80, 100, 150, 300])}"
        losses = f"{random.uniform(*roughness):.4f} {random.choice([0, 3])}"
        return f"{name} {start} {end} {size} {losses} {status}"

    junctions = [f"J{i} {random.uniform(0, 25):.2f} {demands[i]:.3f}" for i in range(count)]
    pipes = [pipe(f"P{k}", f"J{a}", f"J{b}") for k, (a, b) in enumerate(ends)]
    pipes += [f"F1 R1 J0 50 400 {roughness[1]}", pipe("F2", "R2", f"J{count - 1}")]
    valves, pumps, emitters, leaks = [], [], [], []
    settings = {
        "PRV": (20, 75), "PSV": (20, 75), "FCV": (0.5, 8), "TCV": (1, 200), "PBV": (0.5, 5),
        "PCV": (5, 95),
    }  # fmt: skip
    kinds = [*settings, "GPV", "CV", "HEAD one", "HEAD three", "HEAD many", "POWER 3"]
    for k, kind in enumerate(random.choice(kinds, count // 5 + 2) if devices else ()):
        a, b = random.choice(count, 2, replace=False)
        junctions += [f"A{k} 10 0", f"B{k} 10 0.1"]
        pipes += [pipe(f"PA{k}", f"J{a}", f"A{k}"), pipe(f"PB{k}", f"B{k}", f"J{b}")]
        if kind in settings:
            curve = "opening" * (kind == "PCV")
            valves.append(
                f"V{k} A{k} B{k} 100 {kind} {random.uniform(*settings[kind]):.2f} 2 {curve}"
            )
        elif kind == "GPV":
            valves.append(f"V{k} A{k} B{k} 100 GPV loss")
        elif kind == "CV":
            pipes.append(pipe(f"V{k}", f"A{k}", f"B{k}", "CV"))
        else:
            pumps.append(f"V{k} A{k} B{k} {kind} SPEED {random.uniform(0.8, 1.1):.2f}")
        emitters.append(f"J{a} {random.uniform(0, 0.1):.3f}")
        leaks.append(f"PA{k} {random.uniform(0, 3):.2f} {random.uniform(0, 0.05):.3f}")
    return inp(
        junctions="|".join(junctions),
        reservoirs=f"R1 {random.uniform(85, 95):.2f}|R2 {random.uniform(60, 90):.2f}",
        pipes="|".join(pipes),
        valves="|".join(valves),
        pumps="|".join(pumps),
        emitters="|".join(emitters),
        leakage="|".join(leaks),
        curves="one 8 12|three 0 20|three 6 16|three 14 5|many 0 15|many 4 14|many 9 10|many 15 2|"
        "loss 0 0|loss 5 2|loss 20 20|opening 10 3|opening 50 30|opening 100 100",
        options=f"HEADLOSS {formula}|{options}",
    )
