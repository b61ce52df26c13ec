// The maps of `transport.stan` in C++, with their derivatives written by hand. Under Stan's automatic differentiation
// they would cost a third as much as a small model's kernel, and take a minute to compile. The tests check that the two
// versions agree. `_inference/transport.py` and `_inference/centring.py` explain the maps.

#include <stan/model/model_header.hpp>

namespace lawpal {

using Ints = std::vector<int>;  // As indices they count from 1, as Stan gives them.
using Reals = std::vector<double>;
using Vector = Eigen::VectorXd;

inline Eigen::Map<const Vector> span(const Reals& values, std::size_t start, int length) {
  return {values.data() + start, length};
}

struct BlockDiagonal {
  Ints sizes;
  Reals values;

  Vector times(const Vector& x, bool transposed = false) const {
    Vector product = Vector::Zero(x.size());
    std::size_t start = 0, at = 0;
    for (int n : sizes) {
      for (int column = 0; column < n; ++column, at += n) {
        if (transposed) {
          product[start + column] = span(values, at, n).dot(x.segment(start, n));
        } else {
          product.segment(start, n) += x[start + column] * span(values, at, n);
        }
      }
      start += n;
    }
    return product;
  }
};

// In each of the three maps below, `forward` adds to the log Jacobian and keeps what `reverse` needs. `reverse`
// takes the derivatives of the log density by the map's output and by its log Jacobian, and returns those by its input.
// A variable called by_x is the derivative of the log density by x.

// From the sampler's coordinates to the unbounded parameters.
struct TransportMap {
  Ints order;
  Reals centre, scale, skew, location, log_width;  // The last two hold one row after another.
  BlockDiagonal factor;
  double tilt;
  Vector free, deviate, width, y, x, soft, features, gentle;

  int total() const { return order.size(); }
  int leading() const { return skew.size(); }
  int known(int i) const { return std::min(i, leading()); }  // how many leading entries come before entry i
  int n_features(int i) const { return 1 + 3 * known(i) + known(i) * (known(i) - 1) / 2; }
  auto location_row(int i) const { return span(location, std::size_t(i) * n_features(total()), n_features(i)); }
  auto width_row(int i) const { return span(log_width, std::size_t(i) * (1 + leading()), 1 + known(i)); }

  Vector forward(const Vector& point, double& log_jacobian) {
    deviate = free = point;
    deviate.tail(total() - leading()) = factor.times(free.tail(total() - leading()));
    for (Vector* each : {&width, &y, &x, &soft}) each->resize(total());
    features.setOnes(n_features(total()));
    gentle.setOnes(1 + leading());
    Vector unbounded(total());
    for (int i = 0; i < total(); ++i) {
      const double stretch = width_row(i).dot(gentle.head(1 + known(i)));
      width[i] = std::exp(stretch);
      x[i] = y[i] = location_row(i).dot(features.head(n_features(i))) + width[i] * deviate[i];
      log_jacobian += stretch + (i < leading() ? lead(i) : 0);
      unbounded[order[i] - 1] = centre[i] + scale[i] * x[i];
    }
    log_jacobian += tilt * std::log1p(free.squaredNorm() / total());
    return unbounded;
  }

  // Skews a leading entry, and adds its features. Returns the log of the skew's slope.
  double lead(int i) {
    const double hyperbola = std::sqrt(4 + y[i] * y[i]);
    x[i] += skew[i] * (hyperbola - 2);
    const double root = std::sqrt(4 + x[i] * x[i]);
    soft[i] = 2 * x[i] / root;
    gentle[1 + i] = 4 * x[i] / std::sqrt(16 + x[i] * x[i]);
    double* own = &features[n_features(i)];
    own[0] = x[i], own[1] = root - 2, own[2] = soft[i] - x[i];
    for (int j = 0; j < i; ++j) own[3 + j] = soft[i] * soft[j];
    return std::log1p(skew[i] * y[i] / hyperbola);
  }

  Vector reverse(const Vector& by_unbounded, double by_jacobian) const {
    Vector by_features = Vector::Zero(features.size()), by_gentle = Vector::Zero(gentle.size());
    Vector by_soft = Vector::Zero(leading()), by_free(total());
    for (int i = total() - 1; i >= 0; --i) {
      double by_y = scale[i] * by_unbounded[order[i] - 1];
      if (i < leading()) {
        const double* own = &by_features[n_features(i)];
        for (int j = 0; j < i; ++j) by_soft[i] += own[3 + j] * soft[j], by_soft[j] += own[3 + j] * soft[i];
        const double by_x = by_y + own[0] + own[1] * soft[i] / 2 - own[2]
                            + 8 * (by_soft[i] + own[2]) / hyperbola_cubed(4, x[i])
                            + 64 * by_gentle[1 + i] / hyperbola_cubed(16, x[i]);
        const double slope = 1 + skew[i] * y[i] / std::sqrt(4 + y[i] * y[i]);
        by_y = by_x * slope + by_jacobian * 4 * skew[i] / (hyperbola_cubed(4, y[i]) * slope);
      }
      by_free[i] = by_y * width[i];
      by_features.head(n_features(i)) += by_y * location_row(i);
      by_gentle.head(1 + known(i)) += (by_free[i] * deviate[i] + by_jacobian) * width_row(i);
    }
    by_free.tail(total() - leading()) = factor.times(by_free.tail(total() - leading()), true);
    return by_free + by_jacobian * 2 * tilt / (total() + free.squaredNorm()) * free;
  }

  static double hyperbola_cubed(double offset, double x) { return (offset + x * x) * std::sqrt(offset + x * x); }
};

// From partly centred deviates to standard normal ones.
struct Centring {
  Ints entries, scale_at;
  Reals information;
  BlockDiagonal axes;
  Vector shrink, rotated;

  Vector forward(Vector point, double& log_jacobian) {
    shrink.resize(entries.size());
    rotated.resize(entries.size());
    for (std::size_t k = 0; k < entries.size(); ++k) {
      shrink[k] = 1 / std::sqrt(1 + information[k] * std::exp(2 * point[scale_at[k] - 1]));
      rotated[k] = shrink[k] * point[entries[k] - 1];
      log_jacobian += std::log(shrink[k]);
    }
    const Vector plain = axes.times(rotated);
    for (std::size_t k = 0; k < entries.size(); ++k) point[entries[k] - 1] = plain[k];
    return point;
  }

  Vector reverse(Vector by_point, double by_jacobian) const {
    Vector by_plain(entries.size());
    for (std::size_t k = 0; k < entries.size(); ++k) by_plain[k] = by_point[entries[k] - 1];
    const Vector by_rotated = axes.times(by_plain, true);
    for (std::size_t k = 0; k < entries.size(); ++k) {
      by_point[entries[k] - 1] = by_rotated[k] * shrink[k];
      by_point[scale_at[k] - 1] -= (by_rotated[k] * rotated[k] + by_jacobian) * (1 - shrink[k] * shrink[k]);
    }
    return by_point;
  }
};

// From unbounded parameters to bounded ones. `has_one` and `has_two` say how many bounds an entry has.
struct Bounds {
  Reals offset, scale, has_one, has_two;
  Vector slope, jacobian_slope;

  Vector forward(Vector point, double& log_jacobian) {
    slope.setOnes(point.size());
    jacobian_slope.setZero(point.size());
    for (int i = 0; i < point.size(); ++i) {
      const double x = point[i];
      if (has_one[i]) {
        point[i] = slope[i] = std::exp(x);
        jacobian_slope[i] = 1;
        log_jacobian += x;
      } else if (has_two[i]) {
        const double log_share = stan::math::log_inv_logit(x);
        point[i] = std::exp(log_share);
        slope[i] = std::exp(2 * log_share - x);
        jacobian_slope[i] = 1 - 2 * point[i];
        log_jacobian += 2 * log_share - x;
      }
      point[i] = offset[i] + scale[i] * point[i];
      slope[i] *= scale[i];
    }
    return point;
  }

  Vector reverse(const Vector& by_theta, double by_jacobian) const {
    return by_theta.cwiseProduct(slope) + by_jacobian * jacobian_slope;
  }
};

// A process runs one chain of one model, and each gradient is finished before the next begins.
static TransportMap transport;
static Centring centring;
static Bounds bounds;

}  // namespace lawpal

// Some releases of stanc declare these functions as templates. C++ prefers a plain overload, so these suit any release.
namespace lawpal_model_namespace {

inline void lawpal_set_map(const lawpal::Ints& order, const lawpal::Reals& centre, const lawpal::Reals& scale,
                           const lawpal::Reals& skew, const lawpal::Reals& location, const lawpal::Reals& log_width,
                           const lawpal::Ints& sizes, const lawpal::Reals& factor, const double& tilt, std::ostream*) {
  lawpal::transport = {order, centre, scale, skew, location, log_width, {sizes, factor}, tilt};
}

inline void lawpal_set_centring(const lawpal::Ints& entries, const lawpal::Ints& scale_at,
                                const lawpal::Reals& information, const lawpal::Ints& sizes, const lawpal::Reals& axes,
                                std::ostream*) {
  lawpal::centring = {entries, scale_at, information, {sizes, axes}};
}

inline void lawpal_set_bounds(const std::vector<lawpal::Reals>& rows, std::ostream*) {
  lawpal::bounds = {rows[0], rows[1], rows[2], rows[3]};
}

// The parameters, and after them the log Jacobian.
inline lawpal::Vector lawpal_mapped(const lawpal::Vector& free, std::ostream*) {
  using namespace lawpal;
  double log_jacobian = 0;
  Vector point = transport.forward(free, log_jacobian);
  point = centring.forward(std::move(point), log_jacobian);
  point = bounds.forward(std::move(point), log_jacobian);
  point.conservativeResize(free.size() + 1);
  point[free.size()] = log_jacobian;
  return point;
}

inline Eigen::Matrix<stan::math::var, -1, 1> lawpal_mapped(const Eigen::Matrix<stan::math::var, -1, 1>& free,
                                                           std::ostream* messages) {
  using namespace lawpal;
  stan::math::arena_matrix<Eigen::Matrix<stan::math::var, -1, 1>> input = free;
  decltype(input) output = lawpal_mapped(Vector(free.val()), messages);
  stan::math::reverse_pass_callback([input, output]() mutable {
    const Vector by_output = output.adj();  // Eigen 3.3 would stride wrongly through a part of `adj()` itself.
    const double by_jacobian = by_output[input.size()];
    const Vector by_unbounded = bounds.reverse(by_output.head(input.size()), by_jacobian);
    const Vector by_free = transport.reverse(centring.reverse(by_unbounded, by_jacobian), by_jacobian);
    for (int i = 0; i < input.size(); ++i) input[i].adj() += by_free[i];
  });
  return output;
}

}  // namespace lawpal_model_namespace
