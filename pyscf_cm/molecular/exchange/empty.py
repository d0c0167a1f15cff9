"""The exchange matrix among the empty orbitals, to about a millihartree. It enters only their levels.

K = sum_j (mu j|j nu), and around a local orbital j a few nodes interpolate the interaction well enough.
"""

from __future__ import annotations

import threading

import numpy as np

from pyscf_cm.molecular.exchange.mesh import Mesh, Nodes, choose_nodes, interaction
from pyscf_cm.molecular.integrals import skeleton
from pyscf_cm.runtime.resources import thread_map

LEAST_NORM = 1e-5  # squared, of an orbital on a block
TOLERANCE, EDGE = 1e-4, 0.7


def matrix(mesh: Mesh, coefficients: np.ndarray) -> np.ndarray:
    mesh = mesh.rough or mesh
    blocks = [block for region in mesh.regions for block in region.blocks]
    values = [psi for region in mesh.orbitals(coefficients) for psi in region]
    norms = np.array([psi**2 @ abs(mesh.weights[block]) for psi, block in zip(values, blocks, strict=True)])
    alive = norms >= LEAST_NORM * norms.sum(axis=0)

    def around(orbital: int) -> Nodes:
        own = np.flatnonzero(alive[:, orbital])
        index, psi = np.concatenate([blocks[b] for b in own]), np.concatenate([values[b][orbital] for b in own])
        return choose_nodes(mesh.points[index], psi**2 * abs(mesh.weights[index]) + 1e-30, mesh.omega, TOLERANCE, EDGE)

    nodes = list(thread_map(around, range(coefficients.shape[1]), mesh.workers))
    ends = np.cumsum([0, *(len(own.places) for own in nodes)])
    halves, lock = np.zeros((ends[-1], mesh.mol.nao)), threading.Lock()

    def add(own: int) -> None:
        points, weights, orbitals = mesh.points[blocks[own]], mesh.weights[blocks[own]], np.flatnonzero(alive[own])
        if orbitals.size:
            fields = [interaction(nodes[j].places, points, mesh.omega) * (weights * values[own][j]) for j in orbitals]
            functions, basis = mesh.basis.values(points)
            share = np.vstack(fields) @ basis.T
            with lock:
                skeleton.add(halves, np.concatenate([np.arange(*ends[j : j + 2]) for j in orbitals]), functions, share)

    list(thread_map(add, range(len(blocks)), mesh.workers))
    for own, rows in zip(nodes, np.split(halves, ends[1:-1]), strict=True):
        rows[:] = own.inverse @ rows
    return np.asarray(halves.T @ halves)
