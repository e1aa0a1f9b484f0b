"""DTC-OCO on the paper's network in Numba, vectorised over runs, with a sweep's measures.

`numba_block(top, d, a, b, tau, alpha, eta)` takes float32 arrays: the box's upper corner (110,),
arrivals (T, 20), link factors (T, 100), server factors (T, 10) and the block's alphas and etas.
Gamma is 1.
"""

import numba
import numpy as np
from numba.core import types
from numba.extending import intrinsic

F = np.float32


@intrinsic
def from_bits(_, bits):
    return types.float32(types.int32), lambda context, builder, _, args: builder.bitcast(
        args[0], context.get_value_type(types.float32)
    )


@numba.njit(fastmath=True, inline="always")
def exp2(v):
    """Numba cannot vectorise np.exp without SVML. For v >= 0; relative error 2e-7."""
    whole = np.int32(v + F(0.5))
    r = v - F(whole)
    p = F(1) + r * (
        F(0.69314718)
        + r
        * (
            F(0.24022650)
            + r * (F(0.05550327) + r * (F(0.00961806) + r * (F(0.00134004) + r * F(0.00015461))))
        )
    )
    return p * from_bits(np.int32((whole + np.int32(127)) << np.int32(23)))


@numba.njit(fastmath=True, nogil=True, error_model="numpy")
def numba_block(top, d, a, b, tau, alpha, eta):
    L, half, zero, slope = len(alpha), F(0.5), F(0), F(np.log(2) / 20)
    pulls, x = np.zeros((tau, 110, L), F), np.zeros((110, L), F)
    hard, squared = np.zeros(L, F), np.zeros(L, F)
    Q, w, net, total, real = [np.zeros((20, L), F) for _ in range(5)]
    cost, backlog, peak, slot_cost, slot_backlog = [np.zeros(L, F) for _ in range(5)]
    scale = F(1) / (alpha + eta)
    for t in range(tau):
        for i in range(100):
            pulls[t, i] = -slope * a[t, i]
        for c in range(20):
            total[c] += d[t, c]
            real[c] += d[t, c]
            backlog += real[c]
            hard += d[t, c]
            squared += d[t, c] ** 2
    for t in range(tau, len(d)):
        pull = pulls[t % tau]
        net[:], slot_cost[:], slot_backlog[:] = 0, 0, 0
        for j in range(10):
            for k in range(10):
                i = 10 * j + k
                p, y, wj, wk, nj, nk, limit, price = (
                    pull[i],
                    x[i],
                    w[j],
                    w[10 + k],
                    net[j],
                    net[10 + k],
                    top[i],
                    a[t, i],
                )
                for r in range(L):
                    y[r] = min(
                        max((p[r] + eta[r] * y[r] - half * (wk[r] - wj[r])) * scale[r], zero), limit
                    )
                for r in range(L):
                    power = price * exp2(y[r] * F(0.1))
                    slot_cost[r] += power - price
                    p[r] = alpha[r] * y[r] - slope * power
                for r in range(L):
                    nj[r] -= y[r]
                    nk[r] += y[r]
        for k in range(10):
            p, z, wk, nk, limit, price = (
                pull[100 + k],
                x[100 + k],
                w[10 + k],
                net[10 + k],
                top[100 + k],
                b[t, k],
            )
            for r in range(L):
                v = min(max((p[r] + eta[r] * z[r] + half * wk[r]) * scale[r], zero), limit)
                z[r], p[r] = v, (alpha[r] - price) * v
            for r in range(L):
                nk[r] -= z[r]
                slot_cost[r] += price * z[r] * z[r]
        for c in range(20):
            nc, qc, wc, tc, rc, old, new = (
                net[c],
                Q[c],
                w[c],
                total[c],
                real[c],
                d[t - tau, c],
                d[t, c],
            )
            for r in range(L):
                g = nc[r] + old
                qc[r] = max(-g, qc[r] + g)
                wc[r] = qc[r] + g
            for r in range(L):
                tc[r] += nc[r] + new
                rc[r] = max(rc[r] + nc[r] + new, zero)
                slot_backlog[r] += rc[r]
            for r in range(L):
                over = max(nc[r] + new, zero)
                hard[r] += over
                squared[r] += over * over
        for r in range(L):
            cost[r] += slot_cost[r]
            backlog[r] += slot_backlog[r]
            peak[r] = max(peak[r], slot_backlog[r])
    return cost / F(len(d)), total, backlog, peak, hard, squared
