"""CMRPA for crystals."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf.lib import logger

from pyscf_cm import mean_field, modes, options
from pyscf_cm.base import CMRPA, Method
from pyscf_cm.pbc import checkpoint, exchange, layers, orbital_fluids, q_loop, qmesh, single_fluid, wannier
from pyscf_cm.pbc.ground_state import GroundState, check_supported, key
from pyscf_cm.pbc.plane_waves import Mesh
from pyscf_cm.pbc.supercell import Supercell

FEWEST_WAVES = 10
CUTOFF_STEP = 1.5  # between the three cutoffs of an extrapolation
ASYMPTOTIC = 0.6  # of the automatic cutoff: below this the extrapolation's law does not yet hold
# One fluid's dielectric tensor is off by several percent unless the k mesh's supercell is this wide, in bohr.
LEAST_SUPERCELL = 15.0
# The share of a Wannier function's second moment that lies where the supercell bends the coordinates.
# Beyond these, the energy and the dielectric tensor can be off by more than about 2%: see docs/benchmarks.md.
DISTORTED_ENERGY, DISTORTED_RESPONSE = 0.03, 0.008


class CrystalCMRPA(CMRPA):
    __doc__ = CMRPA.__doc__
    _foreign_options = ("mode_basis", "frozen", "auxbasis", "grids")
    _geometry = "crystals"

    def __init__(self, mf: Any, **settings: Any) -> None:
        super().__init__(mf, **settings)
        check_supported(mf)

    @property
    def cell(self) -> Any:
        return self.mol

    def _inputs(self) -> list[Any]:
        kpts = self._scf.kpts if self._scf.istype("KSCF") else self._scf.kpt
        return [*super()._inputs(), self.cell.lattice_vectors(), getattr(kpts, "kpts", kpts)]

    def _check_options(self, method: Method) -> None:
        if self.ke_cutoff is not None:
            options.positive_number("ke_cutoff", self.ke_cutoff)
        for name in ("qmesh", "kmesh"):
            if getattr(self, name) is not None:
                options.mesh(name, getattr(self, name))
        if self.kmesh is not None and not method.orbital:
            raise ValueError(
                "kmesh belongs to fluids='orbital'. For one fluid, run the mean field on the mesh you want."
            )
        self._exxdiv(method)
        options.executor(self.executor)

    def _exxdiv(self, method: Method) -> str:
        if self.exxdiv is None:
            return "vcut-ws" if method.orbital and method.omega is not None else "ewald"
        return options.choice("exxdiv", self.exxdiv, ("ewald", "vcut-ws"))

    def _read_ground_state(self) -> GroundState:
        ground = GroundState(self._scf, self._resources())
        if not self._method().orbital:
            if ground.is_metal:
                self._warn_once(
                    "This is a metal. One fluid opens a gap in it (4.6 eV in aluminium), so its dielectric tensor "
                    "comes out finite and its long-range dispersion is that of an insulator."
                )
        elif len(ground.spins) > 1:
            raise NotImplementedError(
                "Orbital fluids in a crystal need a restricted closed shell, and this mean field is unrestricted. "
                "Use KRKS or RKS, or fluids='single' for an open shell."
            )
        elif ground.is_metal:
            raise NotImplementedError(
                "Orbital fluids need an insulator, and this mean field is a metal or has fractional occupations, so it "
                "has no localised Wannier functions. Use fluids='single', or run an insulator without smearing."
            )
        elif self.kmesh is None and (
            ground.kmesh is None or key(np.zeros(3)) not in {key(p.k) for p in ground.spins[0]}
        ):
            raise NotImplementedError(
                "Orbital fluids need a uniform k mesh through Gamma, and this one is shifted or uneven. "
                "Use cell.make_kpts(mesh) with its defaults, give the option kmesh, or use fluids='single'."
            )
        return ground

    def _automatic_cutoff(self) -> float:
        ground = self._ground_state()
        if self._method().orbital:
            return min(orbital_fluids.DEFAULT_CUTOFF, ground.orbital_cutoff)
        per_electron = self._once("kinetic energy", ground.kinetic_energy) / ground.electrons
        return float(max(2, round(single_fluid.CUTOFF_OVER_KINETIC * per_electron)))

    @property
    def ke_cutoff_used(self) -> float:
        """``ke_cutoff``, with the automatic value worked out."""
        ground, orbital = self._ground_state(), self._method().orbital
        if self.ke_cutoff is None:
            return self._automatic_cutoff()
        cutoff = options.positive_number("ke_cutoff", self.ke_cutoff)
        if orbital and cutoff > ground.orbital_cutoff:
            raise ValueError(
                f"With orbital fluids ke_cutoff can be at most the orbitals' cutoff, {ground.orbital_cutoff:.4g} Ha."
            )
        if ground.lattice.sphere_size(cutoff) < FEWEST_WAVES:
            raise ValueError(
                f"ke_cutoff={cutoff:g} leaves almost no plane waves. It is in hartree; raise it, or use None."
            )
        return cutoff

    @property
    def qmesh_used(self) -> Mesh:
        """``qmesh``, with the automatic value worked out."""
        return (
            qmesh.automatic(self._ground_state().lattice) if self.qmesh is None else options.mesh("qmesh", self.qmesh)
        )

    def _hold_settings(self) -> None:
        earlier = self._results.get("Wannier functions")
        self._guide = self._guide if earlier is None else earlier.orbitals
        self.ke_cutoff, self.qmesh = self.ke_cutoff_used, self.qmesh_used

    def _kmesh(self) -> Mesh:
        return self._ground_state().kmesh if self.kmesh is None else options.mesh("kmesh", self.kmesh)

    def wannier_functions(self) -> wannier.Wannier:
        """Orbital fluids: the Wannier functions, with their ``centres``, ``spreads`` and ``total_spread``."""
        if not self._method().orbital:
            raise ValueError("One fluid has no Wannier functions. Use fluids='orbital'.")
        ground, resources = self._ground_state(), self._resources()
        orbital_fluids.plan_memory(ground, self._kmesh(), self._method().order, resources)
        return self._once("Wannier functions", lambda: wannier.localise(ground, self._kmesh(), self._guide, resources))

    def _fluid(self, cutoff: float) -> Any:
        ground, omega, method = self._ground_state(), self.omega_used, self._method()
        if not method.orbital:
            return self._once(f"fluid {cutoff}", lambda: single_fluid.build(ground, cutoff, omega, self._resources()))
        fluid = self._once(
            "fluid",
            lambda: orbital_fluids.OrbitalFluids(
                ground, self.wannier_functions(), method.order, cutoff, omega, self._resources()
            ),
        )
        self._warn_of_wide_functions(fluid, DISTORTED_ENERGY, "the energy")
        return fluid

    def _warn_of_wide_functions(self, fluid: orbital_fluids.OrbitalFluids, limit: float, result: str) -> None:
        if fluid.distortion > limit:
            self._warn_once(
                f"The Wannier functions are too wide for the k mesh {self._kmesh()} (distortion "
                f"{fluid.distortion:.3f}, above {limit}), so {result} is not converged. Give a denser kmesh."
            )

    def _checkpoint(self, cutoff: float) -> checkpoint.Checkpoint:
        if self.chkfile is None:
            return checkpoint.Checkpoint(None, "", [])
        path = checkpoint.location(self.chkfile, self._scf.chkfile)
        checkpoint.read(path)
        logger.info(self, "finished q points are kept in %s", path)
        ground, method = self._ground_state(), self._method()
        cell = self.cell
        # Plain numbers, rounded, so that the fingerprint outlives a change of machine, of NumPy or of PySCF.
        geometry = np.vstack([cell.atom_coords(), ground.lattice.vectors, ground.kpts]).round(8) + 0.0
        exact = [
            [cell.atom_symbol(atom) for atom in range(cell.natm)],
            geometry.tolist(),
            cell._basis,
            cell._pseudo,
            bool(cell.cart),
            str(ground.mf.xc).lower(),
        ]
        exact += [cutoff, method.orbital and (method.order, self._kmesh()), method.omega]
        points = [point for spin in ground.spins for point in spin]
        signature = [np.dot(point.occupations, point.energies) / ground.electrons for point in points]
        for spin in ground.spins:  # tells apart states of equal energy, such as two ways to break a symmetry
            signature += list(np.mean([point.density_matrix.diagonal().real for point in spin], axis=0) / 10)
        if method.orbital:
            signature.append(self.wannier_functions().total_spread / ground.electrons)
        return checkpoint.Checkpoint(path, mean_field.digest(exact), [float(value) for value in signature])

    def _energy(self, cutoff: float) -> float:
        ground, resources = self._ground_state(), self._resources()
        if self._method().orbital:
            orbital_fluids.plan_memory(ground, self._kmesh(), self._method().order, resources)
        else:
            single_fluid.plan_memory(ground, cutoff, resources)
        store = self._checkpoint(cutoff)
        # Wannier functions may have less symmetry than their crystal.
        rotations = [] if self._method().orbital else self._once("rotations", lambda: qmesh.true_rotations(ground))
        qs, weights = qmesh.shifted(self.qmesh_used, rotations)
        missing = np.array([q for q in qs if store.get(q) is None])
        logger.note(
            self, "CMRPA  ke_cutoff = %g Ha, orbital cutoff = %.4g Ha, qmesh = %s: %d independent q points, %d to do",
            cutoff, ground.orbital_cutoff, self.qmesh_used, len(qs), len(missing),
        )  # fmt: skip
        if len(missing):
            q_loop.run(self._fluid(cutoff), missing, store, self.executor, resources)
        return float(weights @ np.array([store.get(q) for q in qs]))

    def _long_range_correlation(self) -> float:
        return self._energy(self.ke_cutoff_used)

    def _exchange(self, omega: float | None) -> float:
        ground = self._ground_state()
        if self._exxdiv(self._method()) == "ewald":
            return ground.exchange(omega)
        if ground.kmesh is None or ground.is_metal:
            raise NotImplementedError("exxdiv='vcut_ws' needs an insulator on a uniform k mesh. Use exxdiv='ewald'.")
        if omega is None:
            return ground.exchange(None, "vcut_ws")
        return exchange.truncated_exchange(ground, ground.kmesh, omega, self._resources())

    def bare_modes(self, q: Any = (0, 0, 0)) -> modes.Modes:
        """The bare modes at ``q``, in reciprocal-cell coordinates. At q = 0 three rows for uniform fields lead."""
        q = np.asarray(q, dtype=float)
        if q.shape != (3,) or not np.isfinite(q).all():
            raise ValueError(f"q must be three finite numbers; it is {q!r}.")
        return next(self._fluid(self.ke_cutoff_used).solvers((q - np.rint(q))[None]))()

    def dielectric_tensor(self, local_fields: bool = True) -> np.ndarray:
        """The static 3x3 tensor. Its local fields are those of the energy's interaction, so it depends on omega."""
        bare, ground = self._once("modes at Gamma", self.bare_modes), self._ground_state()
        if self._method().orbital:
            self._warn_of_wide_functions(self._fluid(self.ke_cutoff_used), DISTORTED_RESPONSE, "the dielectric tensor")
        elif (
            not ground.kmesh
            or min(ground.kmesh) < 2
            or Supercell(ground.lattice, ground.kmesh).shortest < LEAST_SUPERCELL
        ):
            self._warn_once(
                "The dielectric tensor comes from too few k points to be trusted, at least along one axis. Even an "
                "atom in a box needs a mesh: use 2 or more points along each axis, and enough for "
                f"{LEAST_SUPERCELL:g} bohr."
            )
        return modes.dielectric_tensor(bare, bool(local_fields))

    def layer_interaction(self, distances: Any) -> np.ndarray:
        """For a cell that holds one layer and vacuum: its energy per cell with a copy at each distance, in bohr."""
        values = np.array([options.positive_number("each distance", value) for value in np.ravel(distances)])
        ground, cutoff = self._ground_state(), self.ke_cutoff_used
        centre = layers.check_layer(ground, values)
        energies = layers.interaction(ground, self._fluid(cutoff), cutoff, self.omega_used, centre, values)
        return energies.reshape(np.shape(distances))

    def extrapolate(self) -> tuple[float, float]:
        """``(e_corr, error estimate)`` at infinite cutoff, by the law ke_cutoff^(-3/2).

        The limit comes from ``ke_cutoff`` and 1.5 times it, and the estimate from the same with 2/3 of both.
        """
        if self._method().orbital:
            raise NotImplementedError(
                "Orbital fluids cannot be extrapolated: order limits them, not the cutoff, and their energy follows no "
                "reliable law in it. Use range separation (omega=0.5), and compare order=5 with order=7."
            )
        cutoff, known = self.ke_cutoff_used, self.e_corr_lr
        if cutoff < ASYMPTOTIC * self._automatic_cutoff():
            self._warn_once(
                f"ke_cutoff={cutoff:g} is too low for the law of the extrapolation, so its error estimate is too "
                f"small. Use about {self._automatic_cutoff():g} Ha."
            )
        high = self._energy(cutoff * CUTOFF_STEP)
        middle, low = self._energy(cutoff) if known is None else known, self._energy(cutoff / CUTOFF_STEP)
        limit, rougher = (b + (b - a) / (CUTOFF_STEP**1.5 - 1) for a, b in ((middle, high), (low, middle)))
        return limit + self._short_range_correlation(), max(abs(limit - rougher), abs(limit - high) / 2)
