// The global model for binary curves, written the usual way: non-centred scores, and the whole
// linear predictor built first and handed to reduce_sum.
functions {
  real cells_lpmf(array[] int outcomes, int first, int last, vector predictor) {
    return bernoulli_logit_lupmf(outcomes | predictor[first : last]);
  }
}
data {
  int<lower=1> n_subjects;
  int<lower=1> n_curves;
  int<lower=1> n_points;
  int<lower=1> n_upper;
  int<lower=1> n_lower;
  array[n_curves] int<lower=1, upper=n_subjects> subject;
  array[n_curves * n_points] int<lower=0, upper=1> y; // curve after curve
  vector[n_points] mean_function;
  matrix[n_points, n_upper] subject_functions;
  matrix[n_points, n_lower] visit_functions;
}
parameters {
  vector<lower=0>[n_upper] subject_eigenvalue;
  vector<lower=0>[n_lower] visit_eigenvalue;
  matrix[n_upper, n_subjects] subject_z;
  matrix[n_lower, n_curves] visit_z;
}
model {
  matrix[n_points, n_subjects] subject_curves
    = rep_matrix(mean_function, n_subjects)
      + subject_functions * diag_pre_multiply(sqrt(subject_eigenvalue), subject_z);
  matrix[n_points, n_curves] predictor
    = subject_curves[ : , subject]
      + visit_functions * diag_pre_multiply(sqrt(visit_eigenvalue), visit_z);
  subject_eigenvalue ~ inv_gamma(1, 1);
  visit_eigenvalue ~ inv_gamma(1, 1);
  to_vector(subject_z) ~ std_normal();
  to_vector(visit_z) ~ std_normal();
  // Few slices, since each copies the predictor; the automatic grain size is several times slower.
  target += reduce_sum(cells_lupmf, y, n_curves * n_points %/% 2, to_vector(predictor));
}
