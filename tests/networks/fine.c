/* The inner loop of fine.py: equal steps of a linear network, for tiles of trials side by side. */
#include <math.h>
#include <stdint.h>

enum { LANES = 64, MOST_NODES = 32 };
typedef float Row[LANES];

/* One node of a tile. It decides when `survival`, which begins as 1 over a uniform, falls to 1. */
typedef struct { Row x, survival, step, side, before, after; } Node;

/* Marsaglia's xorshift128, one for each lane. */
typedef struct { uint32_t a[LANES], b[LANES], c[LANES], d[LANES]; } Random;

static inline void uniforms(Random *restrict r, float *restrict out) {
  for (int l = 0; l < LANES; l++) {
    uint32_t t = r->a[l] ^ (r->a[l] << 11), d = r->d[l];
    r->a[l] = r->b[l], r->b[l] = r->c[l], r->c[l] = d;
    r->d[l] = d ^ (d >> 19) ^ t ^ (t >> 8);
    /* The product hides that the generator is linear in its bits. */
    out[l] = ((int32_t)((r->d[l] * 2654435761u) >> 9) + 0.5f) / 8388608.0f;
  }
}

/* Box and Muller's pair. */
static inline void normals(Random *restrict r, float *restrict first, float *restrict second) {
  Row u, v;
  uniforms(r, u), uniforms(r, v);
  for (int l = 0; l < LANES; l++) {
    float radius = sqrtf(-2 * logf(u[l])), cosine = cosf(6.2831853f * v[l]);
    first[l] = radius * cosine;
    second[l] = copysignf(radius * sqrtf(fmaxf(1 - cosine * cosine, 0)), 0.5f - v[l]);
  }
}

/* x += push + decay x + mix z, with mix lower triangular. `levels` is [steps + 1][2][n], the upper first, and
   `spread` is the variance of each node's own noise in a step. Steps are numbered from `first`. */
void advance(int n, int tiles, int first, int steps, const float *decay, const float *mix, const float *push,
             const float *levels, const float *spread, Node *all, Random *random) {
  Row z[MOST_NODES], y[MOST_NODES];
  for (Node *nodes = all; nodes < all + tiles * n; nodes += n)
    for (int s = 0; s < steps; s++) {
      for (int i = 0; i < n; i += 2) normals(random, z[i], z[i + 1]);
      for (int i = 0; i < n; i++) {
        Row change;
        for (int l = 0; l < LANES; l++) change[l] = push[i];
        for (int j = 0; j < n; j++)
          for (int l = 0; l < LANES; l++) change[l] += decay[i * n + j] * nodes[j].x[l];
        for (int j = 0; j <= i; j++)
          for (int l = 0; l < LANES; l++) change[l] += mix[i * n + j] * z[j][l];
        for (int l = 0; l < LANES; l++) y[i][l] = fminf(fmaxf(nodes[i].x[l] + change[l], -1e9f), 1e9f);
      }
      for (int i = 0; i < n; i++) {
        Node *restrict node = nodes + i;
        const float *level = levels + 2 * n * s + i;
        float top = level[0], bottom = level[n], next_top = level[2 * n], next_bottom = level[3 * n];
        float scale = -2 / spread[i], number = first + s;
        for (int l = 0; l < LANES; l++) {
          float x = node->x[l], next = y[i][l];
          int up = 2 * (x + next) > top + bottom + next_top + next_bottom, waiting = node->survival[l] > 1;
          float a = up ? top - x : x - bottom, b = up ? next_top - next : next - next_bottom;
          /* A Brownian bridge between these distances has crossed with chance exp(-2ab/spread). */
          float crossed = expf(fmaxf(scale * fmaxf(a, 0) * fmaxf(b, 0), -30));
          node->survival[l] = waiting ? node->survival[l] * (1 - crossed) : 0;
          node->step[l] = waiting ? number : node->step[l];
          node->side[l] = waiting ? 2 * up - 1 : node->side[l];
          node->before[l] = waiting ? a : node->before[l];
          node->after[l] = waiting ? b : node->after[l];
          node->x[l] = next;
        }
      }
    }
}
