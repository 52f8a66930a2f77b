/* The paper's augmented chain at J = M = 1, one step at a time, on one thread.
 * Usage: chain STEPS TOLERANCE, then 30 numbers on stdin: the prior's Cholesky factor, the
 * posterior's covariance and its precision (3 x 3 each, by rows), and the posterior's mean.
 * Prints the acceptance rate and the seconds taken. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static const double VARIANCE = 2.0, OBSERVED = 40.0, RIDGE = 1e-4;
static double root[9], covariance[9], precision[9], mean[3];
static uint64_t state = 88172645463325252u;

static double uniform(void) { /* xorshift64* (Vigna 2016) */
  state ^= state >> 12, state ^= state << 25, state ^= state >> 27;
  return ((state * 2685821657736338717u >> 11) + 0.5) / 9007199254740992.0;
}

static double normal(void) { /* Marsaglia's polar method, using both values */
  static double spare;
  static int have_spare;
  if (have_spare) return have_spare = 0, spare;
  double u, v, radius;
  do u = 2 * uniform() - 1, v = 2 * uniform() - 1, radius = u * u + v * v;
  while (radius >= 1);
  double factor = sqrt(-2 * log(radius) / radius);
  have_spare = 1, spare = v * factor;
  return u * factor;
}

static double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

static double quadratic(const double *matrix, const double *x) {
  return x[0] * dot(matrix, x) + x[1] * dot(matrix + 3, x) + x[2] * dot(matrix + 6, x);
}

/* The weight of one replicate: zero on a miss, and redrawn while the utility is negative. */
static double replicate(double design, double tolerance, double constant) {
  const double row[3] = {1, design, design * design}, sd = sqrt(VARIANCE);
  for (;;) {
    double noise[3] = {normal(), normal(), normal()};
    double theta[3] = {dot(root, noise), dot(root + 3, noise), dot(root + 6, noise)};
    if (fabs(theta[0] - theta[1] + theta[2] + sd * normal() - OBSERVED) > tolerance) return 0;
    double offset[3] = {theta[0] - mean[0], theta[1] - mean[1], theta[2] - mean[2]};
    double error = normal(), spread = quadratic(covariance, row) + VARIANCE;
    double residual = dot(row, offset) + sd * error;
    double prior = (theta[0] * theta[0] + RIDGE * dot(theta, theta)) / VARIANCE;
    double utility = constant + (prior - quadratic(precision, offset) + residual * residual / spread
                                 - error * error + log(spread / VARIANCE)) / 2;
    if (utility >= 0) return utility;
  }
}

int main(int count, char **arguments) {
  if (count != 3) return 2;
  long steps = atol(arguments[1]), accepted = 0;
  double tolerance = atof(arguments[2]), *inputs[4] = {root, covariance, precision, mean};
  for (int i = 0; i < 30; i++)
    if (scanf("%lf", inputs[i / 9] + i % 9) != 1) return 2;
  const double earlier[3] = {1, -1, 1};
  double loadings[3];
  for (int i = 0; i < 3; i++) loadings[i] = earlier[0] * root[i] + earlier[1] * root[3 + i] + earlier[2] * root[6 + i];
  double constant = log(1 + dot(loadings, loadings) / VARIANCE) / 2, design = 0, weight = 0, sum = 0;
  float *kept = malloc((steps / 10 + 1) * sizeof(float));
  clock_t start = clock();
  for (long step = 0; step < steps; step++) {
    double offered = 2 * uniform() - 1, offered_weight = replicate(offered, tolerance, constant);
    if (uniform() * weight < offered_weight) design = offered, weight = offered_weight, accepted++;
    if (step % 10 == 0) kept[step / 10] = design;
  }
  double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
  for (long i = 0; i < steps / 10; i++) sum += kept[i];
  printf("%g %g %g\n", (double)accepted / steps, seconds, sum / (steps / 10));
  return 0;
}
