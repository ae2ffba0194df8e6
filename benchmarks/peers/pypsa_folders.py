"""Export seeded random networks with PyPSA, and record its optima: pypsa_folders.py FOLDER FIRST LAST.

Between them the networks use every attribute that Equiplay reads. Each bus has a dear source and a dear
sink, so that nearly all are feasible without shedding.
"""

import json
import logging
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

pypsa.options.general.allow_network_requests = False
logging.disable(logging.CRITICAL)
warnings.simplefilter("ignore")


class RandomNetwork:
    """Up to seven buses and twelve snapshots. A third have commitment, and some others quadratic costs."""

    def __init__(self, seed: int) -> None:
        self.random, self.network = np.random.default_rng(seed), pypsa.Network()
        self.has_commitment, self.is_quadratic = seed % 3 == 1, seed % 3 != 1 and seed % 5 == 0
        self.add_snapshots()
        count = self.random.integers(1, 8)
        self.buses = [self.pick(f"{at + 1}", f"Süd, {at}", f"bus {at}") for at in range(count)]
        carrier = "DC" if self.chance(0.1) else "AC"
        for bus in self.buses:
            self.network.add("Bus", bus, v_nom=self.pick(220.0, 380.0), carrier=carrier)
            self.network.add(
                "Generator", f"source {bus}", bus=bus, p_nom=self.pick(np.inf, 5e3), marginal_cost=900
            )
            self.network.add("Generator", f"sink {bus}", bus=bus, p_nom=5e3, sign=-1, marginal_cost=200)
        for add, most in ((self.add_load, 6), (self.add_generator, 9), (self.add_storage, 3)):
            for at in range(self.random.integers(most // 3, most + 1)):
                add(str(at))
        for add, most in ((self.add_line, 9), (self.add_transformer, 3), (self.add_link, 3)):
            for at in range(self.random.integers(most + 1) if count > 1 else 0):
                add(str(at), *map(str, self.random.choice(self.buses, 2, replace=False)))

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def pick(self, *choices: object) -> object:
        return choices[self.random.integers(len(choices))]

    def number(self, least: float, most: float) -> float:
        return float(self.random.uniform(least, most))

    def varying(self, least: float, most: float, gaps: float = 0.0) -> float | pd.Series:
        """A number or a time series, of which the share `gaps` is NaN."""
        if self.chance(0.5) and not gaps:
            return self.number(least, most)
        values = self.random.uniform(least, most, len(self.network.snapshots))
        return pd.Series(
            np.where(self.random.random(len(values)) < gaps, np.nan, values), self.network.snapshots
        )

    def some(self, probability: float, **attributes: object) -> dict[str, object]:
        return {key: value for key, value in attributes.items() if self.chance(probability)}

    def add(self, component: str, name: str, **attributes: object) -> None:
        self.network.add(component, name, active=self.chance(0.9), **attributes)

    def add_snapshots(self) -> None:
        count, step = self.random.integers(1, 13), self.pick("h", "h", "30min", "3h")
        dates = pd.date_range("2030-03-30 22:00", periods=count, freq=step)
        self.network.set_snapshots(self.pick(dates, dates, range(count)))
        weightings = self.network.snapshot_weightings.astype(float)
        if self.chance(0.4):
            weightings.loc[:, :] = self.pick(0.25, 0.5, 3.0)
        elif self.chance(0.3):
            weightings.loc[:, :] = self.random.uniform(0.2, 3, weightings.shape)
        self.network.snapshot_weightings = weightings

    def add_load(self, name: str) -> None:
        sign = self.some(0.2, sign=self.pick(1.0, -0.5))
        self.add("Load", name, bus=self.pick(*self.buses), p_set=self.varying(20, 200), **sign)

    def add_generator(self, name: str) -> None:
        given = {"p_nom": self.number(60, 300), "marginal_cost": self.varying(-5, 90)}
        given |= self.some(0.5, p_max_pu=self.varying(0.5, 1), carrier=self.pick("gas", "wind"))
        given |= self.some(0.3, p_min_pu=self.varying(-0.2, 0.3), marginal_cost_quadratic=self.square())
        ramps = self.some(0.3, ramp_limit_up=self.varying(0.3, 0.6), ramp_limit_down=self.varying(0.3, 0.6))
        given |= ramps | self.some(0.4, p_init=0.4 * given["p_nom"])
        if self.has_commitment and self.chance(0.7):
            given |= {"committable": True, "p_min_pu": self.varying(0.2, 0.5)}
            given |= self.some(0.6, start_up_cost=self.varying(0, 3e3), shut_down_cost=self.varying(0, 500))
            given |= self.some(0.4, stand_by_cost=self.varying(0, 500), down_time_before=self.pick(1, 3))
            given |= self.some(0.5, min_up_time=self.pick(2, 4), min_down_time=self.pick(2, 5))
            given |= self.some(0.5, up_time_before=self.pick(0, 2, 9))
            given |= self.some(
                0.2, ramp_limit_start_up=self.number(0.5, 1), ramp_limit_shut_down=self.number(0.5, 1)
            )
        elif self.chance(0.3):
            given["sign"] = self.pick(-1.0, 0.5, 2.0)
            given["marginal_cost"] *= np.sign(given["sign"])
        elif self.chance(0.3):
            given["p_set"] = self.varying(0.3, 0.5, gaps=self.pick(0, 0.5)) * given["p_nom"]
        self.add("Generator", f"g{name}", bus=self.pick(*self.buses), **given)

    def square(self) -> float | pd.Series:
        return self.varying(0.01, 0.1) if self.is_quadratic else 0.0

    def add_storage(self, name: str) -> None:
        given = {"p_nom": self.number(20, 80), "max_hours": self.number(1, 5)} | self.some(
            0.4,
            state_of_charge_initial=self.number(0, 20),
            cyclic_state_of_charge=True,
            p_min_pu=self.varying(-1, 0),
            p_max_pu=self.varying(0.3, 1),
            efficiency_store=self.varying(0.7, 1),
            efficiency_dispatch=self.varying(0.7, 1),
            standing_loss=self.varying(0, 0.1),
            inflow=self.varying(0, 60),
            marginal_cost=self.varying(0, 10),
            marginal_cost_quadratic=self.square(),
            marginal_cost_storage=self.varying(0, 1),
            spill_cost=self.varying(0, 5),
        )
        self.add("StorageUnit", f"s{name}", bus=self.pick(*self.buses), **given)

    def add_line(self, name: str, start: str, end: str) -> None:
        given = {"x": self.number(2, 40), "r": self.number(1, 5), "s_nom": self.number(30, 200)}
        if self.chance(0.3):
            kind = self.pick(*self.network.line_types.index)
            if self.chance(0.3):
                kind = f"own {name}"
                self.network.add("LineType", kind, x_per_length=0.2, r_per_length=0.03, f_nom=50)
            given |= {"type": kind, "length": self.number(20, 100)}
        given |= self.some(0.3, s_max_pu=self.varying(0.5, 1), num_parallel=2, v_ang_max=self.number(0.3, 2))
        self.add("Line", name, bus0=start, bus1=end, **given)

    def add_transformer(self, name: str, start: str, end: str) -> None:
        if self.chance(0.3):
            kind = self.pick("100 MVA 220/110 kV", "160 MVA 380/110 kV")
            given = {"type": kind, "tap_position": self.pick(-4, 0, 6), "num_parallel": self.pick(1, 2)}
        else:
            given = {"x": self.number(0.02, 0.1), "r": 0.01, "s_nom": self.number(100, 400)}
            given |= self.some(
                0.4, tap_ratio=self.number(0.9, 1.1), phase_shift=self.varying(-0.5, 0.5), b=0.01
            )
        self.add(
            "Transformer",
            name,
            bus0=start,
            bus1=end,
            **given,
            **self.some(0.3, s_max_pu=self.varying(0.5, 1)),
        )

    def add_link(self, name: str, start: str, end: str) -> None:
        given = {"p_nom": self.number(20, 100)} | self.some(
            0.4,
            p_min_pu=self.varying(-1, 0),
            p_max_pu=self.varying(0.5, 1),
            efficiency=self.varying(0.8, 1),
            marginal_cost=self.varying(0, 4),
            marginal_cost_quadratic=self.square(),
        )
        self.add(
            "Link", name, bus0=start, bus1=end, **given, **self.some(0.2, p_set=self.varying(0, 10, 0.5))
        )


def main(folder: Path, first: int, last: int) -> None:
    for seed in range(first, last + 1):
        network, path = RandomNetwork(seed).network, folder / str(seed)
        path.mkdir(parents=True, exist_ok=True)
        if seed % 2:  # the others are exported with their results
            network.export_to_csv_folder(path)
        options = {"mip_rel_gap": 1e-9, "output_flag": False, "time_limit": 10}
        if network.optimize(solver_name="highs", solver_options=options, progress=False)[1] != "optimal":
            continue
        if not seed % 2:
            network.export_to_csv_folder(path)
        optimum = {"cost": network.objective, "prices": network.buses_t.marginal_price.to_dict("list")}
        path.with_suffix(".json").write_text(json.dumps(optimum))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
