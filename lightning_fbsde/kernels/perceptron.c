/* One perceptron for each step, on TILE paths at a time, so that no hidden layer leaves the cache. */

#ifdef __AVX512F__
#define TILE 32
#else
#define TILE 16
#endif
#define UNITS 4

/* Half a tile. */
typedef float lanes __attribute__((vector_size(2 * TILE), aligned(4), may_alias));

/* to (outputs, TILE) = bias + weight' from. It writes whole groups of UNITS rows. */
static inline void dense(
    const float *from, float *to, const float *weight, const float *bias, long inputs, long outputs
) {
    for (long first = 0; first < outputs; first += UNITS) {
        long unit[UNITS];
        lanes low[UNITS], high[UNITS];
        for (int u = 0; u < UNITS; u++) {
            unit[u] = first + u < outputs ? first + u : first;
            low[u] = high[u] = bias[unit[u]] - (lanes){0};
        }
        for (long i = 0; i < inputs; i++) {
            const lanes *x = (const lanes *)(from + i * TILE);
            for (int u = 0; u < UNITS; u++) {
                low[u] += weight[i * outputs + unit[u]] * x[0];
                high[u] += weight[i * outputs + unit[u]] * x[1];
            }
        }
        for (int u = 0; u < UNITS; u++) {
            lanes *y = (lanes *)(to + (first + u) * TILE);
            y[0] = low[u], y[1] = high[u];
        }
    }
}

/* x: (steps, paths, width[0]), with any strides. y: (steps, width[layers], paths).
   A layer's weights and biases are `apart` numbers from one step's to the next's. */
void perceptron(
    const long *size, const long *stride, const long *width, const long *apart,
    const float **terms, const float *x, float *y
) {
    const long steps = size[0], paths = size[1], layers = size[2], smooth = size[3];
    float buffers[2][(WIDEST + UNITS) * TILE] __attribute__((aligned(64)));
    for (long step = 0; step < steps; step++)
    for (long first = 0; first < paths; first += TILE) {
        const long count = paths - first < TILE ? paths - first : TILE;
        float *now = buffers[0], *next = buffers[1];
        for (long i = 0; i < width[0]; i++) {
            const float *row = x + step * stride[0] + first * stride[1] + i * stride[2];
            if (count == TILE && stride[1] == 1) __builtin_memcpy(now + i * TILE, row, 4 * TILE);
            else for (int n = 0; n < TILE; n++) now[i * TILE + n] = n < count ? row[n * stride[1]] : 0;
        }
        for (long layer = 0; layer < layers; layer++) {
            const long numbers = layer ? width[layer] * TILE : 0;
            if (smooth) for (long n = 0; n < numbers; n++) now[n] /= 1 + exp_of(-now[n]);
            else for (long n = 0; n < numbers; n++) now[n] = at_least(now[n], 0);
            const float *weight = terms[2 * layer] + step * apart[2 * layer];
            const float *bias = terms[2 * layer + 1] + step * apart[2 * layer + 1];
            dense(now, next, weight, bias, width[layer], width[layer + 1]);
            float *used = now;
            now = next, next = used;
        }
        for (long i = 0; i < width[layers]; i++) {
            float *row = y + (step * width[layers] + i) * paths + first;
            if (count == TILE) __builtin_memcpy(row, now + i * TILE, 4 * TILE);
            else for (int n = 0; n < count; n++) row[n] = now[i * TILE + n];
        }
    }
}
