/* Written by hand, for x86 with AVX2: DTC-OCO on the paper's network, one run in each vector lane, one pass a slot. */
#include <immintrin.h>
#include <stdlib.h>
#include <string.h>

#ifdef __AVX512F__
#define W 16
#define MAX _mm512_max_ps
#define MIN _mm512_min_ps
#else
#define W 8
#define MAX _mm256_max_ps
#define MIN _mm256_min_ps
#endif
typedef float V __attribute__((vector_size(4 * W)));
typedef int I __attribute__((vector_size(4 * W)));

static inline V power_of_two(V v) {
  I whole = __builtin_convertvector(v + 0.5f, I);
  V r = v - __builtin_convertvector(whole, V);
  V p = 1 + r * (0.69314718f + r * (0.24022650f + r * (0.05550327f + r * (0.00961806f + r * (0.00134004f + r * 0.00015461f)))));
  return (V)((I)p + (whole << 23));
}

void play(const float *top, const float *d, const float *a, const float *b, const float *alphas, const float *etas, float *out, int T, int tau, int runs) {
  const float slope = 0.034657359f;
  const V zero = {0};
  V *pulls = aligned_alloc(64, sizeof(V) * 110 * tau + 64);
  for (int first = 0; first < runs; first += W) {
    V alpha, eta, hard = zero, squared = zero, x[110] = {0}, Q[20] = {0}, w[20] = {0}, total[20] = {0}, real[20] = {0}, cost = zero, backlog = zero, peak = zero;
    memcpy(&alpha, alphas + first, sizeof alpha), memcpy(&eta, etas + first, sizeof eta);
    V scale = 1 / (alpha + eta);
    for (int t = 0; t < tau; t++) {
      for (int i = 0; i < 110; i++) pulls[t * 110 + i] = zero - (i < 100 ? slope * a[t * 100 + i] : 0);
      for (int c = 0; c < 20; c++) total[c] += d[t * 20 + c], real[c] += d[t * 20 + c], backlog += real[c], hard += d[t * 20 + c], squared += d[t * 20 + c] * d[t * 20 + c];
    }
    for (int t = tau; t < T; t++) {
      V *pull = pulls + t % tau * 110, net[20] = {0}, spent = zero, waiting = zero;
      for (int j = 0; j < 10; j++)
        for (int k = 0; k < 10; k++) {
          int i = 10 * j + k;
          x[i] = MIN(MAX((pull[i] + eta * x[i] + (w[j] - w[10 + k])) * scale, zero), zero + top[i]);
          net[j] -= x[i], net[10 + k] += x[i];
        }
#pragma GCC unroll 4
      for (int i = 0; i < 100; i++) {
        V power = a[t * 100 + i] * power_of_two(x[i] * 0.1f);
        spent += power - a[t * 100 + i];
        pull[i] = alpha * x[i] - slope * power;
      }
      for (int k = 0; k < 10; k++) {
        V z = x[100 + k] = MIN(MAX((pull[100 + k] + eta * x[100 + k] + w[10 + k]) * scale, zero), zero + top[100 + k]);
        net[10 + k] -= z, spent += b[t * 10 + k] * z * z;
        pull[100 + k] = (alpha - b[t * 10 + k]) * z;
      }
      for (int c = 0; c < 20; c++) {
        V old = net[c] + d[(t - tau) * 20 + c], now = net[c] + d[t * 20 + c];
        Q[c] = MAX(-old, Q[c] + old), w[c] = 0.5f * (Q[c] + old);
        total[c] += now, real[c] = MAX(real[c] + now, zero), waiting += real[c];
        hard += MAX(now, zero), squared += MAX(now, zero) * MAX(now, zero);
      }
      cost += spent, backlog += waiting, peak = MAX(peak, waiting);
    }
    V rest = backlog + peak + hard + squared;
    for (int c = 0; c < 20; c++) rest += total[c];
    cost /= (float)T;
    memcpy(out + first, &cost, sizeof cost), memcpy(out + runs + first, &rest, sizeof rest);
  }
  free(pulls);
}
