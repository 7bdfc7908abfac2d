// The saddlepoint exponent f = K(s) - s'y - penalty of a latent multinomial model.
// With s declared random, TMB minimises f over s, which solves K'(s) = y, and
// differentiates log det K''. fit.R turns that Laplace value into the objective.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);                // the non-zero counts
  DATA_SPARSE_MATRIX(link);      // distinct columns of the link matrix, one a row
  DATA_IVECTOR(column);          // each history's row of link, from 0
  DATA_SPARSE_MATRIX(factors);   // histories by (probabilities, their complements)
  DATA_SCALAR(marked);
  DATA_SCALAR(sigma);

  PARAMETER(log_unmarked);
  PARAMETER_VECTOR(logits);
  PARAMETER_VECTOR(s);

  int n = logits.size();
  vector<Type> log_factor(2 * n);
  for (int i = 0; i < n; i++) {
    log_factor(i) = -log(Type(1) + exp(-logits(i)));
    log_factor(n + i) = log_factor(i) - logits(i);
  }
  vector<Type> log_pi = factors * log_factor;

  // Summed before s comes in, so that the Hessian's tape has one term per column.
  vector<Type> mass(link.rows());
  mass.setZero();
  for (int j = 0; j < log_pi.size(); j++) mass(column(j)) += exp(log_pi(j));

  vector<Type> tilt = link * s;
  Type N = marked + exp(log_unmarked);
  Type cumulant = N * log((mass * exp(tilt)).sum());
  Type penalty = (logits * logits).sum() / (Type(2) * sigma * sigma);
  return cumulant - (s * y).sum() - penalty;
}
