/* Large matrices, one at a time, through the triangular LAPACK routines that JAX does not expose.
 *
 * LAPACK reads by columns, so an upper triangle stored by rows is a lower one to it.
 */
#include <string.h>

#include "native.h"

/* SciPy's own routines, filled in by native.py. */
void (*scipy_dpotrf)(char *, int *, double *, int *, int *), (*scipy_dpotri)(char *, int *, double *, int *, int *);
void (*scipy_dlauum)(char *, int *, double *, int *, int *);
void (*scipy_dtrsv)(char *, char *, char *, int *, double *, int *, double *, int *);
void (*scipy_dtrsm)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *, int *);
void (*scipy_dgemm)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *, double *,
                    double *, int *);

/* Factorise K in place and replace x by inv(K) x. Returns -1/2 ln det K, and x' inv(K) x through `square`.
 * All are NaN if K is not positive definite. */
static double factorise(int n, double *K, double *x, double *square) {
  int info, one = 1;
  double log_root = 0;
  scipy_dpotrf("L", &n, K, &n, &info);
  EACH(i, n) log_root += log(K[i * n + i] = info ? NAN : K[i * n + i]);
  scipy_dtrsv("L", "N", "N", &n, K, &n, x, &one);
  *square = 0;
  EACH(i, n) *square += x[i] * x[i];
  scipy_dtrsv("L", "T", "N", &n, K, &n, x, &one);
  return -log_root;
}

/* woodbury.py's moments for a diagonal prior. Results that are not wanted have a size of zero. */
XLA_FFI_Error *lapack_moments(XLA_FFI_CallFrame *frame) {
  if (asks_version(frame)) return NULL;
  BUFFERS(frame);
  int k = in[0]->dims[1], m = out[4]->dims[1], solved = out[3]->dims[1] ? k : m, info;
  double *K = scratch(sizeof(double) * k * (k + solved + 2L)), zero = 0, one = 1, square;
  if (!K) return out_of_memory(frame->api);
  double *W = K + (long)k * k, *x = W + (long)k * solved, *root = x + k;
  EACH(p, in[0]->dims[0]) {
    const double *R = (double *)in[0]->data + p * k * k;
    double *projection = (double *)out[2]->data + p * k, *information = (double *)out[3]->data + p * k;
    EACH(j, k) root[j] = sqrt(((double *)in[1]->data)[p * k + j]), x[j] = ((double *)in[2]->data)[p * k + j];
    EACH(i, k) for (long j = i; j < k; j++) K[i * k + j] = R[i * k + j] * root[j];
    scipy_dlauum("L", &k, K, &k, &info);
    EACH(i, k) K[i * k + i] += 1;
    const double volume = factorise(k, K, x, &square);
    ((double *)out[0]->data)[p] = volume - 0.5 * square;
    if (!out[1]->dims[1]) continue;

    memcpy((double *)out[1]->data + p * k, x, sizeof(double) * k);
    EACH(j, k) projection[j] = 0;
    EACH(i, k) for (long j = i; j < k; j++) projection[j] += R[i * k + j] * x[i];
    if (!solved) continue;
    /* W holds inv(L) R by rows, in as many leading columns as are needed. */
    EACH(i, k) EACH(j, solved) W[i * solved + j] = j < i ? 0 : R[i * k + j];
    scipy_dtrsm("R", "L", "T", "N", &solved, &k, &one, K, &k, W, &solved);
    if (m) scipy_dgemm("N", "T", &m, &m, &k, &one, W, &solved, W, &solved, &zero, (double *)out[4]->data + p * m * m, &m);
    if (!out[3]->dims[1]) continue;
    EACH(j, k) information[j] = 0;
    EACH(i, k) EACH(j, k) information[j] += W[i * k + j] * W[i * k + j];
  }
  return NULL;
}

/* gaussian_integral.py's value, mean and folded second moment; the last only if a fourth result has room. */
XLA_FFI_Error *gaussian_integral(XLA_FFI_CallFrame *frame) {
  if (asks_version(frame)) return NULL;
  BUFFERS(frame);
  int n = in[1]->dims[0], info;
  double *x = out[1]->data, *B = out[2]->data, square;
  if (B != in[0]->data) memcpy(B, in[0]->data, sizeof(double) * n * n);
  memcpy(x, in[1]->data, sizeof(double) * n);
  const double volume = factorise(n, B, x, &square);
  *(double *)out[0]->data = volume + 0.5 * square;
  if (!out[3]->dims[0]) return NULL;
  scipy_dpotri("L", &n, B, &n, &info);
  EACH(i, n) EACH(j, n) B[i * n + j] = j < i ? 0 : (j == i ? 1 : 2) * (B[i * n + j] + x[i] * x[j]);
  return NULL;
}
