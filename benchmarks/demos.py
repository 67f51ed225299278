"""`twin demo --network` on public networks of different kinds, for two simulated hours each."""

import subprocess
import sys

from benchmarks.reference import NETWORKS

_KINDS = {
    "epanet_net1": "pump, tank, GPM",
    "epanet_net3": "pumps, tanks, controls, GPM",
    "wbh_bwsn_network_1": "PRVs, rules, GPM",
    "wbh_ky6": "power pumps, tanks, GPM",
    "wbh_nyt": "tunnels, CFS",
    "wbh_ctown": "11 pumps, 7 tanks",
    "wbh_l_town": "PRVs, pump, tank",
    "epyt_richmond_skeleton": "check valves, boosters",
    "wbh_balerma": "Darcy-Weisbach, 4 reservoirs",
    "vitens_pda_prv": "pressure-driven demand",
}


def main() -> None:
    for name, kind in _KINDS.items():
        if not (model := NETWORKS / f"{name}.inp").exists():
            print(f"Skipped: there is no {model}")
            continue
        command = "-m", "twin", "demo", "--network", str(model), "--cycles", "24", "--speed", "3600"
        done = subprocess.run(
            [sys.executable, *command], capture_output=True, text=True, check=False
        )
        last = (done.stderr if done.returncode else done.stdout).splitlines()[-1]
        print(f"{name} ({kind}): exit {done.returncode}. {last}", flush=True)


if __name__ == "__main__":
    main()
