// Scores and eigenvalues of GM-FPCA, given the fixed effects and eigenfunctions.
//
// Each curve lists its observed cells first, then padding. Its scores are
//   (centre + root * z) .* (eigenvalue ./ anchor) .^ power,
// an exact change of variables under which z is close to standard normal.
functions {
  // The regression forms build no autodiff variable for a cell's linear predictor, and the
  // unnormalised ones spare a log factorial for each cell.
  real curve_lpmf(array[] int count, int family, vector dispersion, vector measurement,
                  array[] int trials, matrix basis, vector shift, vector scores) {
    if (family == 1) {
      return bernoulli_logit_glm_lupmf(count | basis, shift, scores);
    } else if (family == 2) {
      return binomial_logit_lupmf(count | trials, shift + basis * scores);
    } else if (family == 3) {
      return poisson_log_glm_lupmf(count | basis, shift, scores);
    } else if (family == 4) {
      return neg_binomial_2_log_glm_lupmf(count | basis, shift, scores, dispersion[1]);
    } else if (family == 6) {
      array[size(count)] int category; // Stan counts classes from 1
      for (k in 1 : size(count)) {
        category[k] = count[k] + 1;
      }
      return ordered_logistic_lupmf(category | shift + basis * scores, dispersion);
    } else if (family == 7) {
      vector[rows(basis)] log_mean = shift + basis * scores;
      return dot_product(measurement, log_mean) - sum(exp(log_mean));
    } else if (family != 5) {
      reject("Unknown density: ", family);
    }
    return normal_id_glm_lupdf(measurement | basis, shift, scores, sqrt(dispersion[1]));
  }

  // The log density of some curves: their scores' prior and their cells' likelihood.
  real curves_lpdf(array[] vector z_visit, int first, int last,
                   array[] vector z_subject, vector log_ratio, vector precision,
                   data array[] int subject, data matrix centre, data array[] matrix root,
                   data matrix power, data matrix once,
                   data int family, data vector dispersion, data real inflation,
                   data matrix basis, data array[] int n_seen, data array[,] int point,
                   data array[,] int count, data array[] vector measurement,
                   data array[,] int trials, data array[] vector shift) {
    matrix[cols(basis), size(z_visit)] scores;
    vector[size(z_visit)] cells = rep_vector(0, size(z_visit));
    for (j in first : last) {
      int k = j - first + 1;
      scores[ : , k] = root[j] * append_row(z_subject[subject[j]], z_visit[k]);
    }
    scores = (centre[ : , first : last] + scores)
             .* exp(diag_pre_multiply(log_ratio, power[ : , first : last]));
    for (j in first : last) {
      int k = j - first + 1;
      int n = n_seen[j];
      if (n == rows(basis)) {
        cells[k] = curve_lupmf(count[j] | family, dispersion, measurement[j], trials[j], basis,
                               shift[j], col(scores, k));
      } else if (n > 0) {
        int n_counts = size(count[j]) > 0 ? n : 0;
        cells[k] = curve_lupmf(head(count[j], n_counts) | family, dispersion,
                               head(measurement[j], n - n_counts),
                               head(trials[j], family == 2 ? n : 0),
                               basis[head(point[j], n)], head(shift[j], n), col(scores, k));
      }
    }
    return sum(cells) / inflation
           - 0.5 * sum(precision' * (once[ : , first : last] .* square(scores)));
  }
}
data {
  // Bernoulli, binomial, Poisson, negative binomial, Gaussian, ordinal, quasi-Poisson
  int<lower=1, upper=7> family;
  int<lower=1> n_dispersion;
  vector<lower=0>[n_dispersion] dispersion; // theta, the noise variance, or the cutpoints
  real<lower=0> inflation; // divides the cells' log likelihood
  int<lower=1, upper=3> prior; // inverse gamma, half-Cauchy, uniform
  real<lower=0> prior_shape;
  real<lower=0> prior_scale;

  int<lower=1> n_subjects;
  int<lower=1> n_curves;
  int<lower=1> n_points;
  int<lower=1> n_components;
  int<lower=0, upper=n_components> n_top; // subject-level components, which come first
  int<lower=1> grainsize;

  array[n_curves] int<lower=1, upper=n_subjects> subject;
  array[n_curves] int<lower=0, upper=n_points> n_seen;
  array[n_curves, n_points] int<lower=1, upper=n_points> point;
  // What the family does not use is empty.
  array[n_curves, family == 5 || family == 7 ? 0 : n_points] int<lower=0> count;
  array[n_curves] vector[family == 5 || family == 7 ? n_points : 0] measurement;
  array[n_curves, family == 2 ? n_points : 0] int<lower=0> trials;
  array[n_curves] vector[n_points] shift; // fixed effects and log exposure
  matrix[n_points, n_components] basis;

  vector<lower=0>[n_components] anchor;
  vector<lower=0>[n_components] log_sd; // of the logit, under the uniform prior
  matrix[n_components, n_curves] centre;
  array[n_curves] matrix[n_components, n_components] root;
  matrix[n_components, n_curves] power;
  matrix[n_components, n_curves] once; // 1 / visits for a subject's scores, else 1

  // In a survey: noisy measurements of scores, pooled, each counted its subject's weight less one.
  int<lower=0> n_pools;
  array[n_pools] int<lower=1, upper=n_components> pool_component;
  vector<lower=0>[n_pools] pool_noise;
  vector[n_pools] pool_counted;
  vector[n_pools] pool_squares;
}
transformed data {
  // Per log eigenvalue: the Jacobian of the scores, less their prior's normalising constant.
  vector[n_components] log_weight = rows_dot_product(once, power - 0.5);
}
parameters {
  vector[n_components] z_eigenvalue;
  array[n_subjects] vector[n_top] z_subject;
  array[n_curves] vector[n_components - n_top] z_visit;
}
transformed parameters {
  vector[n_components] eigenvalue;
  if (prior == 3) {
    eigenvalue = prior_scale * inv_logit(logit(anchor / prior_scale) + log_sd .* z_eigenvalue);
  } else {
    eigenvalue = anchor .* exp(log_sd .* z_eigenvalue);
  }
}
model {
  vector[n_components] log_ratio = log(eigenvalue ./ anchor);
  target += dot_product(log_weight + 1, log_ratio);
  if (prior == 1) {
    target += inv_gamma_lpdf(eigenvalue | prior_shape, prior_scale);
  } else if (prior == 2) {
    target += cauchy_lpdf(eigenvalue | 0, prior_scale);
  } else {
    target += sum(log1m(eigenvalue / prior_scale));
  }
  if (n_pools > 0) {
    vector[n_pools] spread = eigenvalue[pool_component] + pool_noise;
    target += -0.5 * (dot_product(pool_counted, log(spread)) + sum(pool_squares ./ spread));
  }
  // Static slices add up in one order, so draws do not depend on the number of threads.
  target += reduce_sum_static(curves_lupdf, z_visit, grainsize, z_subject, log_ratio,
                              inv(eigenvalue), subject, centre, root, power, once, family,
                              dispersion, inflation, basis, n_seen, point, count, measurement,
                              trials, shift);
}
