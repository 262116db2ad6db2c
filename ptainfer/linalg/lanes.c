/* The Woodbury moments of a batch of problems, one problem in each lane of a SIMD vector.
 *
 * woodbury.py defines the maths and is the reference. Here all indices run backwards, which makes
 * A = reversed R lower triangular, so that with K = I + A Phi A' = L L' the matrix W = inv(L) A is too.
 * Each product is then a set of dot products between rows, taken a tile at a time in registers.
 */
#include <sched.h>
#include <stdatomic.h>

#include "native.h"

#if defined(__AVX512F__)
enum { LANES = 8, TILE = 4 };
#elif defined(__aarch64__)
enum { LANES = 2, TILE = 4 };
#elif defined(__AVX__)
enum { LANES = 4, TILE = 3 };
#else
enum { LANES = 2, TILE = 3 };
#endif

enum { AHEAD = 3 };

typedef double vec __attribute__((vector_size(8 * LANES)));
#define IN_TILE(i) _Pragma("GCC unroll 4") for (long i = 0; i < TILE; i++)

typedef struct {
  const double *factor, *prior, *data;
  double *density, *solution, *projection, *information, *gram;
  long batch, size, leading;
  int dense, wants_solution, wants_information;
  atomic_long next, done, holders; /* groups of problems started and finished; threads that hold this job */
} Job;

static atomic_long most_threads = 1;
long set_threads(long count) { return atomic_exchange(&most_threads, count); }

/* sum[i][j] += sign * (row i of x) . (row j of y), over columns from..to */
static inline __attribute__((always_inline)) void dots(vec sum[TILE][TILE], int sign, const vec *x,
                                                       const vec *y, long stride, long from, long to) {
  for (long l = from; l < to; l++) IN_TILE(i) IN_TILE(j) {
    if (sign > 0) sum[i][j] += x[i * stride + l] * y[j * stride + l];
    else sum[i][j] -= x[i * stride + l] * y[j * stride + l];
  }
}

/* Rows of out = rows of sum times inv(the diagonal tile of L at `at`)'. */
static inline __attribute__((always_inline)) void divide(vec *out, vec sum[TILE][TILE], const vec *L,
                                                         const vec *inverse, long stride, long at) {
  IN_TILE(j) IN_TILE(i) {
    EACH(l, j) sum[i][j] -= sum[i][l] * L[(at + j) * stride + at + l];
    out[i * stride + at + j] = sum[i][j] *= inverse[at + j];
  }
}

static inline vec load(const double *from, const long offset[LANES], long scale) {
  vec value;
  EACH(p, LANES) value[p] = from[offset[p] * scale];
  return value;
}

static inline void store(double *to, const long offset[LANES], long scale, vec value) {
  EACH(p, LANES) to[offset[p] * scale] = value[p];
}

static void solve_group(const Job *job, long group, vec *memory) {
  const long k = job->size, m = job->leading, n = (k + TILE - 1) / TILE * TILE, pad = n - k, s = n + 1;
  vec *A = memory, *L = A + n * s, *W = L + n * s, *left = W + n * s;
  vec *phi = left + TILE * s, *inverse = phi + n, *u = inverse + n;
  const vec zero = {0};
  long lane[LANES]; /* spare lanes repeat the last problem */
  EACH(p, LANES) lane[p] = group * LANES + p < job->batch ? group * LANES + p : job->batch - 1;

  /* The padding comes first, as rows and columns of zeros. A dense Phi borrows W's space. */
  EACH(i, n) {
    const long row = n - 1 - i;
    for (long j = row - AHEAD; j >= 0 && j < k; j += 8) /* rows this short defeat the hardware's prefetcher */
      EACH(p, LANES) __builtin_prefetch(job->factor + (lane[p] * k + row - AHEAD) * k + j);
    EACH(j, pad) A[i * s + j] = zero;
    for (long j = pad; j <= i; j++) A[i * s + j] = load(job->factor + row * k + n - 1 - j, lane, k * k);
    for (long j = i + 1; j % TILE; j++) A[i * s + j] = zero;
    u[i] = i < pad ? zero : load(job->data + row, lane, k);
    if (!job->dense) phi[i] = i < pad ? zero : load(job->prior + row, lane, k);
    else EACH(j, i + 1)
      W[i * s + j] = W[j * s + i] = j < pad ? zero : load(job->prior + row * k + n - 1 - j, lane, k * k);
  }

  vec mantissa = zero + 1, log_root = zero, square = zero;
  for (long I = 0; I < n; I += TILE) {
    if (!job->dense) IN_TILE(i) EACH(l, I + TILE) left[i * s + l] = A[(I + i) * s + l] * phi[l];
    else for (long J = 0; J <= I; J += TILE) {
      vec sum[TILE][TILE] = {{{0}}};
      dots(sum, +1, A + I * s, W + J * s, s, 0, I + TILE);
      IN_TILE(i) IN_TILE(j) left[i * s + J + j] = sum[i][j];
    }
    for (long J = 0; J < I; J += TILE) {
      vec sum[TILE][TILE] = {{{0}}};
      dots(sum, +1, left, A + J * s, s, 0, J + TILE);
      dots(sum, -1, L + I * s, L + J * s, s, 0, J);
      divide(L + I * s, sum, L, inverse, s, J);
    }
    vec sum[TILE][TILE] = {{{0}}};
    dots(sum, +1, left, A + I * s, s, 0, I + TILE);
    dots(sum, -1, L + I * s, L + I * s, s, 0, I);
    IN_TILE(j) {
      vec pivot = sum[j][j] + 1, *row = L + (I + j) * s;
      EACH(l, j) pivot -= row[I + l] * row[I + l];
      EACH(p, LANES) pivot[p] = sqrt(pivot[p]); /* NaN if K is not positive definite */
      inverse[I + j] = 1 / pivot;
      mantissa *= pivot;
      for (long i = j + 1; i < TILE; i++) {
        vec *below = L + (I + i) * s + I, value = sum[i][j];
        EACH(l, j) value -= below[l] * row[I + l];
        below[j] = value * inverse[I + j];
      }
    }
    vec rest[TILE];
    IN_TILE(i) rest[i] = u[I + i];
    EACH(l, I) IN_TILE(i) rest[i] -= L[(I + i) * s + l] * u[l];
    IN_TILE(i) {
      EACH(l, i) rest[i] -= L[(I + i) * s + I + l] * u[I + l];
      u[I + i] = rest[i] * inverse[I + i];
      square += u[I + i] * u[I + i];
    }
    EACH(p, LANES) if (!(mantissa[p] < 1e100) || I + TILE == n) log_root[p] += log(mantissa[p]), mantissa[p] = 1;
  }
  store(job->density, lane, 1, -0.5 * square - log_root);
  if (!job->wants_solution) return;

  EACH(i, n) phi[i] = zero; /* now the projection */
  for (long i = n - 1; i >= pad; i--) {
    const vec value = u[i] * inverse[i];
    EACH(l, i) u[l] -= L[i * s + l] * value, phi[l] += A[i * s + l] * value;
    store(job->solution + n - 1 - i, lane, k, value);
    store(job->projection + n - 1 - i, lane, k, phi[i] + A[i * s + i] * value);
  }

  /* Row c of W holds column c of inv(L) A. */
  const long first = (n - m) / TILE * TILE;
  for (long C = job->wants_information ? 0 : first; C < n; C += TILE) {
    vec norm[TILE] = {{0}};
    for (long I = C; I < n; I += TILE) {
      vec sum[TILE][TILE];
      IN_TILE(c) IN_TILE(i) sum[c][i] = A[(I + i) * s + C + c];
      dots(sum, -1, W + C * s, L + I * s, s, C, I);
      divide(W + C * s, sum, L, inverse, s, I);
      IN_TILE(c) IN_TILE(i) norm[c] += sum[c][i] * sum[c][i];
    }
    IN_TILE(c) if (job->wants_information && C + c >= pad) store(job->information + n - 1 - C - c, lane, k, norm[c]);
  }
  for (long C = first; C < n; C += TILE) for (long D = first; D <= C; D += TILE) {
    vec sum[TILE][TILE] = {{{0}}};
    dots(sum, +1, W + C * s, W + D * s, s, C, n);
    IN_TILE(c) IN_TILE(d) {
      const long row = n - 1 - C - c, column = n - 1 - D - d;
      if (row >= m || column >= m) continue;
      store(job->gram + row * m + column, lane, m * m, sum[c][d]);
      store(job->gram + column * m + row, lane, m * m, sum[c][d]);
    }
  }
}

static long groups(const Job *job) { return (job->batch + LANES - 1) / LANES; }

/* Take groups until none is left. Returns 0 if this thread could get no memory, and so took none. */
static int work(Job *job) {
  const size_t n = job->size + TILE + 1;
  vec *memory = scratch((3 * n + TILE + 3) * n * sizeof(vec));
  if (!memory) return 0;
  for (long group; (group = job->next++) < groups(job); job->done++) solve_group(job, group, memory);
  return 1;
}

static void release(Job *job) {
  if (--job->holders == 0) free(job);
}

static void assist(void *job) {
  work(job);
  release(job);
}

/* Results that are not wanted have a size of zero. The caller works too and waits only for groups that are
 * under way, so it cannot be held up by a busy thread pool. */
XLA_FFI_Error *lanes_moments(XLA_FFI_CallFrame *frame) {
  if (asks_version(frame)) return NULL;
  BUFFERS(frame);
  Job *job = malloc(sizeof(Job));
  if (!job) return out_of_memory(frame->api);
  *job = (Job){in[0]->data, in[1]->data, in[2]->data,
               out[0]->data, out[1]->data, out[2]->data, out[3]->data, out[4]->data,
               in[0]->dims[0], in[0]->dims[1], out[4]->dims[1],
               in[1]->rank == 3, out[1]->dims[1] > 0, out[3]->dims[1] > 0, 0, 0, 1};
  for (long thread = 1; thread < most_threads && 2 * thread < groups(job); thread++) {
    XLA_FFI_ThreadPool_Schedule_Args task = {.struct_size = XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE,
                                             .ctx = frame->ctx, .task = assist, .data = job};
    job->holders++;
    XLA_FFI_Error *error = frame->api->XLA_FFI_ThreadPool_Schedule(&task);
    if (!error) continue;
    XLA_FFI_Error_Destroy_Args spent = {.struct_size = XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, .error = error};
    frame->api->XLA_FFI_Error_Destroy(&spent);
    job->holders--;
    break;
  }
  const int worked = work(job);
  const long claimed = atomic_exchange(&job->next, groups(job));
  while (job->done < (claimed < groups(job) ? claimed : groups(job))) sched_yield();
  release(job);
  return worked ? NULL : out_of_memory(frame->api);
}
