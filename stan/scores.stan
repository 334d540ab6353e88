// Scores and eigenvalues of GM-FPCA, given the fixed effects and eigenfunctions.
//
// The scores of all levels form one vector, in units of their SD at the `anchor`. Stage by stage,
//   scores = (centre - gain * earlier scores) .* shrink^2 + (root * z) .* shrink,
// where shrink depends on the eigenvalues. That is an exact change of variables, under which z is
// close to standard normal.
functions {
  real cubic(real x, data row_vector c) {
    return c[1] + x * (c[2] + x * (c[3] + x * c[4]));
  }

  // Binomial cells under any link, from the nearest node of a table. A row of it holds a node's
  // place, and there four Taylor coefficients each of the log probability of success and of failure.
  real tabulated(vector at, data matrix nodes, data vector y, data vector trials) {
    vector[rows(at)] cells;
    for (k in 1 : rows(at)) {
      int low = 1;
      int high = rows(nodes);
      while (low < high) { // Stan cannot round a parameter to an index
        int middle = (low + high) %/% 2;
        if (at[k] > (nodes[middle, 1] + nodes[middle + 1, 1]) / 2) {
          low = middle + 1;
        } else {
          high = middle;
        }
      }
      cells[k] = cubic(at[k] - nodes[low, 1],
                       y[k] * nodes[low, 2 : 5] + (trials[k] - y[k]) * nodes[low, 6 : 9]);
    }
    return sum(cells);
  }

  // The log likelihood of some cells, less its part that is linear in the scores. The regression
  // forms build no autodiff variable for a cell's linear predictor.
  real strip_lpdf(vector weights, data int form, data matrix basis, data vector shift,
                  data vector y, data vector trials) {
    if (form == 0 && min(trials) == max(trials)) {
      return trials[1] * bernoulli_logit_glm_lupmf(0 | basis, shift, weights);
    } else if (form == 0) {
      return -dot_product(trials, log1p_exp(shift + basis * weights));
    } else if (form == 1) {
      return poisson_log_glm_lupmf(rep_array(0, rows(basis)) | basis, shift, weights);
    } else if (form != 2) {
      reject("Unknown form of likelihood: ", form);
    }
    return normal_id_glm_lupdf(y | basis, shift, weights, inv_sqrt(trials));
  }

  // A curve's linear predictor is `shift` plus `basis` times its weights.
  real curves_lpdf(array[] vector weights, int first, int last, data array[] int first_strip,
                   data array[] int form, data array[] int first_cell, data matrix basis,
                   data array[] int point, data vector shift, data vector y, data vector trials,
                   data array[] matrix tables) {
    vector[first_strip[last + 1] - first_strip[first]] parts;
    for (j in first : last) {
      for (s in first_strip[j] : first_strip[j + 1] - 1) {
        int a = first_cell[s];
        int b = first_cell[s + 1] - 1;
        int k = s - first_strip[first] + 1;
        if (form[s] < 0) {
          parts[k] = tabulated(shift[a : b] + basis[point[a : b]] * weights[j - first + 1],
                               tables[-form[s]], y[a : b], trials[a : b]);
        } else if (b - a + 1 == rows(basis)) {
          parts[k] = strip_lupdf(weights[j - first + 1] | form[s], basis, shift[a : b], y[a : b],
                                 trials[a : b]);
        } else {
          parts[k] = strip_lupdf(weights[j - first + 1] | form[s], basis[point[a : b]],
                                 shift[a : b], y[a : b], trials[a : b]);
        }
      }
    }
    return sum(parts);
  }

  // Some rows of a sparse matrix times a vector.
  vector rows_times(int first, int last, data vector values, data array[] int columns,
                    data array[] int starts, vector x) {
    array[last - first + 2] int own;
    int a = starts[first];
    int b = starts[last + 1] - 1;
    if (b < a) {
      return rep_vector(0, last - first + 1);
    }
    for (k in first : last + 1) {
      own[k - first + 1] = starts[k] - a + 1;
    }
    return csr_matrix_times_vector(last - first + 1, rows(x), values[a : b], columns[a : b], own, x);
  }
}
data {
  int<lower=1, upper=3> prior; // inverse gamma, half-Cauchy, uniform
  real<lower=0> prior_shape;
  real<lower=0> prior_scale;

  int<lower=1> n_components;
  vector<lower=0>[n_components] anchor;
  vector<lower=0>[n_components] log_sd; // of the logit, under the uniform prior
  vector[n_components] n_groups; // the number of scores of each

  int<lower=1> n_scores;
  array[n_scores] int<lower=1, upper=n_components + 1> component; // the last is the remainder
  vector[n_scores] centre;
  vector[n_scores] share; // the prior's, of a score's precision
  vector[n_scores] linear; // what the strips leave out of the log likelihood
  int<lower=1> n_stages;
  array[n_stages + 1] int first_score;
  // Two matrices in compressed rows.
  array[n_scores + 1] int gain_starts;
  array[gain_starts[n_scores + 1] - 1] int gain_columns;
  vector[size(gain_columns)] gain_values;
  array[n_scores + 1] int root_starts;
  array[root_starts[n_scores + 1] - 1] int root_columns;
  vector[size(root_columns)] root_values;

  // A curve's weight on a function is a score times a term: 1, or a slope's covariate.
  int<lower=1> n_curves;
  int<lower=1> n_functions;
  int<lower=1> n_points; // of all outcomes
  int<lower=1> grainsize;
  int<lower=0, upper=1> has_slopes;
  array[n_curves, n_functions] int<lower=1, upper=n_scores> score;
  array[n_curves] vector[n_functions] term;
  matrix[n_points, n_functions] basis;

  // A strip holds a curve's observed cells, for one outcome or for one cutpoint of an ordinal one.
  // With `at` its linear predictor, a cell's log likelihood has the form
  //   0  y * at - trials * log(1 + exp(at))
  //   1  y * at - exp(at)
  //   2  -trials * (y - at)^2 / 2
  //  -k  that of the k-th table
  array[n_curves + 1] int first_strip;
  array[first_strip[n_curves + 1] - 1] int form;
  array[size(form) + 1] int first_cell;
  array[first_cell[size(form) + 1] - 1] int<lower=1, upper=n_points> point;
  vector[size(point)] shift; // fixed effects and offsets
  vector[size(point)] y;
  vector<lower=0>[size(point)] trials;
  int<lower=0> n_tables;
  int<lower=0> n_nodes;
  array[n_tables] matrix[n_nodes, 9] tables;

  // In a survey: noisy measurements of scores, pooled, each counted its group's weight less one.
  int<lower=0> n_pools;
  array[n_pools] int<lower=1, upper=n_components> pool_component;
  vector<lower=0>[n_pools] pool_noise;
  vector[n_pools] pool_counted;
  vector[n_pools] pool_squares;
}
parameters {
  vector[n_components] z_eigenvalue;
  vector[n_scores] z;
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
  vector[n_scores] precision = append_row(anchor ./ eigenvalue, 1)[component];
  vector[n_scores] shrink = inv_sqrt(1 - share + share .* precision);
  vector[n_scores] scores = rows_times(1, n_scores, root_values, root_columns, root_starts, z);
  array[n_curves] vector[n_functions] weights;
  for (s in 1 : n_stages) {
    int a = first_score[s];
    int b = first_score[s + 1] - 1;
    vector[b - a + 1] middle = centre[a : b]
                               - rows_times(a, b, gain_values, gain_columns, gain_starts,
                                            head(scores, a - 1));
    scores[a : b] = (middle .* shrink[a : b] + scores[a : b]) .* shrink[a : b];
  }
  for (j in 1 : n_curves) {
    weights[j] = has_slopes ? scores[score[j]] .* term[j] : scores[score[j]];
  }

  // The scores' prior, with the Jacobians of the scores and of the eigenvalues.
  target += dot_product(1 - n_groups / 2, log(eigenvalue)) + sum(log(shrink))
            - dot_product(precision, square(scores)) / 2;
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
  target += dot_product(linear, scores)
            + reduce_sum_static(curves_lupdf, weights, grainsize, first_strip, form, first_cell,
                                basis, point, shift, y, trials, tables);
}
