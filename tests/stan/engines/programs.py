"""The two programs that the engines' tests share, since each costs a compile."""

import numpy as np

from lawpal_stan._stan.engines import Program

PLAIN = Program("""
data {
  int<lower=1> n;
  vector[n] centre;
  real odd;
  real wall;
}
parameters {
  vector[n] x;
  real<lower=0> rate;
}
model {
  if (x[1] > wall) reject("beyond the wall");
  target += -0.5 * dot_self(x - centre) + 2 * log(rate) - rate;
}
generated quantities {
  real third = x[1] / 3;
  real echo = odd;
  array[2] matrix[3, 4] place;
  for (i in 1:2) for (j in 1:3) for (k in 1:4) place[i, j, k] = 100 * i + 10 * j + k;
}
""")
DATA = {"n": 2, "centre": np.array([1.0, -2.0]), "odd": 0.1 + 0.2, "wall": 100.0}

NATIVE = Program(
    code="""
functions { real bowl(real x); }
parameters { real x; }
model { target += bowl(x); }
""",
    header="""
namespace lawpal_model_namespace {
inline double bowl(double x, std::ostream*) { return -std::cosh(x); }
inline stan::math::var bowl(const stan::math::var& x, std::ostream*) { return -stan::math::cosh(x); }
}
""",
)
