/* Runs a `Program` of program.py, which defines LANES, the codes of the operations, and their CASES.
   A register holds one number for each of LANES paths. */

typedef struct { int first, width; } operand;
typedef struct { int code, target, width, detail; operand a, b, c; } instruction;
typedef struct { int first, length, date, slot; } call;
typedef float lanes[LANES];

#define EACH_PATH _Pragma("omp simd") for (int n = 0; n < LANES; n++)
/* An operand of width 1 serves every component. */
#define COMPONENT_OF(x) registers[i->x.first + (i->x.width > 1 ? k : 0)]
#define ELEMENTWISE(formula) \
    for (int k = 0; k < i->width; k++) { \
        const float *as = COMPONENT_OF(a), *bs = COMPONENT_OF(b), *cs = COMPONENT_OF(c); \
        EACH_PATH { \
            const float a = as[n], b = bs[n], c = cs[n]; \
            target[k][n] = (formula); \
        } \
    } \
    break
#define REDUCED(formula) \
    EACH_PATH target[0][n] = registers[i->a.first][n]; \
    for (int k = 1; k < i->a.width; k++) \
        EACH_PATH { \
            const float a = target[0][n], b = registers[i->a.first + k][n]; \
            target[0][n] = (formula); \
        } \
    break

static inline void operate(const instruction *i, lanes *registers, const float *numbers, float time) {
    lanes *target = registers + i->target;
    switch (i->code) {
    CASES
    case OP_SORTED:
        for (int k = 0; k < i->width; k++) {
            EACH_PATH target[k][n] = registers[i->a.first + k][n];
            for (int j = k; j > 0; j--)
                EACH_PATH {
                    const float a = target[j - 1][n], b = target[j][n];
                    target[j - 1][n] = at_most(a, b);
                    target[j][n] = at_least(a, b);
                }
        }
        break;
    case OP_COMPONENT: ELEMENTWISE(registers[i->a.first + i->detail][n]);
    case OP_CONSTANT: ELEMENTWISE(numbers[i->detail + k]);
    case OP_TIME: ELEMENTWISE(time);
    case OP_ASSIGN: ELEMENTWISE(a);
    }
}

static inline void copy(float *to, long to_stride, const float *from, long from_stride, long count) {
    if (to_stride == 1 && from_stride == 1 && count == LANES)
        EACH_PATH to[n] = from[n];
    else
        for (long n = 0; n < count; n++) to[n * to_stride] = from[n * from_stride];
}

/* size: the paths, the calls, and the registers of the state.
   numbers: each call's time, and then the constants.
   strides: for each series, those of its dates, its components and its paths. */
void run(const long *size, const call *calls, const instruction *instructions, const float *numbers,
         float **series, const long *strides, const float *start, lanes *registers) {
    for (long path = 0; path < size[0]; path += LANES) {
        const long count = size[0] - path < LANES ? size[0] - path : LANES;
        for (long k = 0; k < size[2]; k++) copy(registers[k], 1, start + k * size[0] + path, 1, count);
        for (long c = 0; c < size[1]; c++) {
            const instruction *first = instructions + calls[c].first;
            for (const instruction *i = first; i < first + calls[c].length; i++) {
                if (i->code < OP_INPUT) {
                    operate(i, registers, numbers, numbers[c]);
                    continue;
                }
                const long *by = strides + 3 * i->detail;
                const long row = i->code == OP_TO_SLOT ? calls[c].slot : calls[c].date;
                float *x = series[i->detail] + row * by[0] + path * by[2];
                for (long k = 0; k < i->width; k++)
                    if (i->code == OP_INPUT)
                        copy(registers[i->target + k], 1, x + k * by[1], by[2], count);
                    else
                        copy(x + (i->target + k) * by[1], by[2], COMPONENT_OF(a), 1, count);
            }
        }
    }
}
