"""The recipes for solids, on the bands of pw.x, with the choice of cells and meshes."""

NO_FORCES = (
    "omega-CM has no forces or stress for solids yet, so it cannot relax them. Relax with another method, such as "
    "PBE-D3 in pw.x, and then call pyscf_cm.solids. Its equation_of_state, spacings and heights find a minimum along "
    "one line."
)
