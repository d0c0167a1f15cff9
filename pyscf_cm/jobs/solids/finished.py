"""omega-CM@PBE on a run of pw.x that the user has made. Its cell, cutoff and k mesh stay as they are."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pyscf.data import nist

from pyscf_cm.jobs.solids import files, sampling
from pyscf_cm.jobs.solids.accuracy import TAPER
from pyscf_cm.jobs.solids.job import Job
from pyscf_cm.pbc.hosts.espresso import magnetism, save
from pyscf_cm.pbc.hosts.espresso.mean_field import Loaded, Run
from pyscf_cm.recipes.wcm import crystal
from pyscf_cm.recipes.wcm.crystal import Terms
from pyscf_cm.runtime import notices
from pyscf_cm.structure import hydrogens

OF_THE_RUN = ("kmesh", "ke_cutoff", "smearing", "pseudos", "input_data", "d3", "moments")


def terms(source: files.Source, given: Mapping[str, object]) -> tuple[Job, Terms]:
    if fixed := [name for name in OF_THE_RUN if given.get(name) is not None and given[name] is not False]:
        raise ValueError(f"A finished run has its own {fixed[0]}. Leave that out, or give the run's input file.")
    shared = {
        name: value for name in ("command", "verbose", "stdout", "max_memory") if (value := given.get(name)) is not None
    }
    if isinstance(source, Run):
        mf = Loaded(source.save, pbc=source.periodic, **{"command": source.command} | shared)
    else:
        mf = Loaded(save.read(source, Run(**shared).resources()), **shared)  # type: ignore[arg-type]
    run = mf.save
    job = Job(files.of_run(run, with_spin=False), {**given, "hydrogens": "keep"})
    if given.get("hydrogens") != "keep":
        hydrogens.require(job.atoms, "give hydrogens='keep', or --hydrogens keep")
    job.plan.smearing, recipe = run.smearing.width if run.smearing else 0.0, job.options.recipe
    fluid: dict[str, object] = {
        "ke_cutoff": job.plan.fields * recipe.omega**2,
        "taper": TAPER,
        "executor": job.options.executor,
    }
    fluid["precision"] = "single"
    if job.store.folder is not None:
        if not job.store.folder.is_dir():
            job.store.prepare()
        fluid["chkfile"] = job.store.folder / "fluid.json"
    with notices.collecting(job.warnings):
        cm = mf.CMRPA(omega=recipe.omega, **fluid)
        cut, mesh = cm.kind.cut(cm.job()), run.grid.mesh
        space = sampling.Space(run.lattice.vectors * nist.BOHR, ~np.isin(range(3), cut.axes if cut else ()))
        found = sampling.on_mesh(space, mesh, (0, 0, 0), job.reach(job.atoms), job.accuracy.skew)
        result = crystal.terms(mf, recipe, **fluid | found.for_fluid)
    job.settings = {
        "accuracy": job.level,
        "omega": recipe.omega,
        "pseudos": "of the run",
        "ke_cutoff": run.cutoff,
        "fluid_cutoff": fluid["ke_cutoff"],
        "smearing": job.plan.smearing,
        "moment": round(magnetism.total(run), 3) if len(run.points) > 1 else None,
        "atoms_in_run": len(run.labels),
        "space_group": None,
        "kmesh": list(mesh),
        "kshift": [int(abs(x * n - round(x * n)) > 1e-6) for x, n in zip(run.grid.origin, mesh, strict=True)],
        "q_points": found.count,
        "dispersion": "D of the run" if run.e_dispersion else None,
    }
    return job, result
