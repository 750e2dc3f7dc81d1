"""What the experiments share: their arguments, their output, and the nuclear-norm peer."""

import argparse

import numpy as np


def parser(description, figure):
    """Give a parser that knows where to write the figure."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--figure", default=figure, help="the image to write")
    return arguments


def finish(figure, path):
    figure.savefig(path, dpi=90)
    print(f"\nThe figure is in {path}.")


def nuclear_norm_path(matrices, score, curvature, shares, n_steps=300):
    """Minimise the mean loss plus a multiple of the nuclear norm, as Zhou and Li (2014) do.

    `score` is the loss's derivative in the linear predictor, and `curvature` a bound on its second.
    The multiples are falling `shares` of the least that gives zero. Yields intercepts and matrices.
    """
    center = matrices.mean(axis=0)
    design = (matrices - center).reshape(len(matrices), -1)
    step = len(design) / curvature / np.linalg.norm(design, 2) ** 2
    intercept, matrix = 0.0, np.zeros(center.shape)
    largest = np.linalg.norm((score(np.zeros(len(design))) @ design).reshape(center.shape), 2)
    for share in shares:
        last = matrix
        for count in range(n_steps):
            ahead = matrix + count / (count + 3) * (matrix - last)
            scores = score(intercept + design @ ahead.ravel()) / len(design)
            intercept -= scores.sum() / curvature
            moved = ahead - step * (scores @ design).reshape(center.shape)
            left, values, right = np.linalg.svd(moved, full_matrices=False)
            values = np.maximum(values - step * share * largest / len(design), 0)
            last, matrix = matrix, left * values @ right
        yield intercept - np.sum(center * matrix), matrix
