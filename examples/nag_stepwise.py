"""Stepwise regression on Hald's cement data, written as for NAG's library and then natively."""

import numpy as np

import xpreg
from xpreg import nag as correg

# Four ingredients of cement, and the heat evolved as it sets: Woods, Steinour and Starke (1932).
data = np.array(
    [
        [7, 26, 6, 60, 78.5],
        [1, 29, 15, 52, 74.3],
        [11, 56, 8, 20, 104.3],
        [11, 31, 8, 47, 87.6],
        [7, 52, 6, 33, 95.9],
        [11, 55, 9, 22, 109.2],
        [3, 71, 17, 6, 102.7],
        [1, 31, 22, 44, 72.5],
        [2, 54, 18, 22, 93.1],
        [21, 47, 4, 26, 115.9],
        [1, 40, 23, 34, 83.8],
        [11, 66, 9, 12, 113.3],
        [10, 68, 8, 12, 109.4],
    ]
)

sw, wmean, c = correg.ssqmat(data)
fit = correg.linregm_fit_stepwise(len(data), wmean, c, sw, isx=[1, 1, 1, 1], fout=2.0, monlev=1)

print("\nterm          estimate   standard error")
for j in np.flatnonzero([1, *(fit.isx > 0)]):
    print(f"{f'variable {j}' if j else 'intercept':12}{fit.b[j]:10.4f}{fit.se[j]:17.4f}")
print(f"residual mean square {fit.rms:.3f} on {fit.df} df")

native = xpreg.stepwise(data[:, :4], data[:, 4], enter=4.0, remove=2.0)
print("\nxpreg.stepwise gives", native.coef.round(4))
