// Loads a model's kernel, which is its log-likelihood and gradient in machine code, and gives it to Stan as one
// function. The gradient is ready-made, so Stan's automatic differentiation records a single operation.

#include <stan/model/model_header.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <future>
#include <limits>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#ifdef _WIN32
#include <windows.h>
#else
#include <dlfcn.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>
#endif

namespace lawpal {

// Returns one part of the log-likelihood, and adds that part's gradient to `gradient`.
using Kernel = double (*)(const double* theta, const double* known, double* gradient, double* work, std::int64_t part);

// The file of known numbers, which holds the data, is mapped into memory, so that all chains share one copy.
#ifdef _WIN32

inline std::wstring widened(const std::string& path) {
  std::wstring wide(path.size() + 1, L'\0');
  MultiByteToWideChar(CP_UTF8, 0, path.c_str(), -1, &wide[0], static_cast<int>(wide.size()));
  return wide;
}

inline Kernel load_kernel(const std::string& path) {
  HMODULE library = LoadLibraryW(widened(path).c_str());
  FARPROC kernel = library ? GetProcAddress(library, "lawpal_kernel") : nullptr;
  if (!kernel) throw std::runtime_error("Cannot load " + path + ": error " + std::to_string(GetLastError()));
  return reinterpret_cast<Kernel>(kernel);
}

inline const double* map_file(const std::string& path) {
  HANDLE file = CreateFileW(widened(path).c_str(), GENERIC_READ, FILE_SHARE_READ, nullptr, OPEN_EXISTING, 0, nullptr);
  HANDLE map = file == INVALID_HANDLE_VALUE ? nullptr : CreateFileMappingW(file, nullptr, PAGE_READONLY, 0, 0, nullptr);
  void* start = map ? MapViewOfFile(map, FILE_MAP_READ, 0, 0, 0) : nullptr;
  if (!start) throw std::runtime_error("Cannot read " + path);
  return static_cast<const double*>(start);
}

#else

inline Kernel load_kernel(const std::string& path) {
  void* library = dlopen(path.c_str(), RTLD_NOW);
  void* kernel = library ? dlsym(library, "lawpal_kernel") : nullptr;
  if (!kernel) throw std::runtime_error(std::string("Cannot load ") + dlerror());
  return reinterpret_cast<Kernel>(kernel);
}

inline const double* map_file(const std::string& path) {
  int file = open(path.c_str(), O_RDONLY);
  void* start = mmap(nullptr, lseek(file, 0, SEEK_END), PROT_READ, MAP_PRIVATE, file, 0);
  close(file);
  if (start == MAP_FAILED) throw std::runtime_error("Cannot read " + path);
  return static_cast<const double*>(start);
}

#endif

// The sum over a kernel's parts. They are added within fixed chunks, and the chunks in order, so that no bit of the
// result depends on the number of threads.
class Likelihood {
 public:
  Likelihood(Kernel kernel, const double* known, std::size_t work_size, int n_parts, int n_threads)
      : kernel_(kernel), known_(known), n_parts_(n_parts), n_chunks_(std::min(n_parts, 64)) {
    for (int thread = 0; thread < std::max(1, std::min(n_threads, n_chunks_)); ++thread) {
      work_.emplace_back(work_size + 64 / sizeof(double));
    }
  }

  // Where the value or its gradient is not finite, they are minus infinity and zero.
  double operator()(const Eigen::VectorXd& theta, Eigen::VectorXd& gradient) {
    values_.setZero(n_chunks_);
    gradients_.setZero(theta.size() + 8, n_chunks_);  // 8 spare rows keep threads off each other's cache lines.
    run_chunks(theta.data());
    double value = 0;
    gradient.setZero(theta.size());
    for (int chunk = 0; chunk < n_chunks_; ++chunk) {
      value += values_[chunk];
      gradient += gradients_.col(chunk).head(theta.size());
    }
    if (std::isfinite(value) && gradient.allFinite()) return value;
    gradient.setZero();
    return -std::numeric_limits<double>::infinity();
  }

 private:
  // Starting a thread takes tens of microseconds. So the first call runs on one thread and is timed, and later calls
  // use one more thread for each 300 microseconds that it took.
  void run_chunks(const double* theta) {
    using Clock = std::chrono::steady_clock;
    const auto began = n_threads_ ? Clock::time_point() : Clock::now();
    std::atomic<int> next(0);
    std::vector<std::future<void>> others;
    for (int thread = 1; thread < n_threads_; ++thread) {
      others.push_back(std::async(std::launch::async, [&, thread] { take_chunks(theta, next, work_[thread]); }));
    }
    take_chunks(theta, next, work_[0]);
    for (auto& other : others) other.get();
    if (!n_threads_) {
      const std::size_t worthwhile = 1 + (Clock::now() - began) / std::chrono::microseconds(300);
      n_threads_ = static_cast<int>(std::min(worthwhile, work_.size()));
    }
  }

  // Computes chunks until none is left. The kernel's work space is aligned to 64 bytes.
  void take_chunks(const double* theta, std::atomic<int>& next, std::vector<double>& space) {
    double* work = reinterpret_cast<double*>((reinterpret_cast<std::uintptr_t>(space.data()) + 63) / 64 * 64);
    for (std::int64_t chunk = next++; chunk < n_chunks_; chunk = next++) {
      for (std::int64_t part = chunk * n_parts_ / n_chunks_; part < (chunk + 1) * n_parts_ / n_chunks_; ++part) {
        values_[chunk] += kernel_(theta, known_, gradients_.col(chunk).data(), work, part);
      }
    }
  }

  Kernel kernel_;
  const double* known_;
  int n_parts_, n_chunks_, n_threads_ = 0;
  std::vector<std::vector<double>> work_;
  Eigen::VectorXd values_;
  Eigen::MatrixXd gradients_;
};

// A process runs one chain of one model.
static std::unique_ptr<Likelihood> likelihood;

}  // namespace lawpal

namespace lawpal_model_namespace {

inline void lawpal_load(const std::vector<int>& library, const std::vector<int>& known, const int& work_size,
                        const int& n_parts, const int& n_threads, std::ostream*) {
  const auto kernel = lawpal::load_kernel({library.begin(), library.end()});
  const double* numbers = lawpal::map_file({known.begin(), known.end()});
  lawpal::likelihood = std::make_unique<lawpal::Likelihood>(kernel, numbers, work_size, n_parts, n_threads);
}

inline double lawpal_log_likelihood(const Eigen::VectorXd& theta, std::ostream*) {
  Eigen::VectorXd gradient;
  return (*lawpal::likelihood)(theta, gradient);
}

inline stan::math::var lawpal_log_likelihood(const Eigen::Matrix<stan::math::var, -1, 1>& theta, std::ostream*) {
  Eigen::VectorXd gradient;
  const double value = (*lawpal::likelihood)(stan::math::value_of(theta), gradient);
  return stan::math::precomputed_gradients(value, stan::math::to_array_1d(theta), stan::math::to_array_1d(gradient));
}

}  // namespace lawpal_model_namespace
