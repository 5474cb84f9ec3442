// Spectra's symmetric solver on a threaded CSR product, for benchmarks/spectra.py.
#include <Spectra/SymEigsSolver.h>

#include <chrono>

namespace {

struct TimeIsUp {};

struct Product {
  using Scalar = double;
  int n, threads;
  const int *offsets, *columns;
  const double *values;
  std::chrono::steady_clock::time_point start;
  double seconds;

  int rows() const { return n; }
  int cols() const { return n; }

  void perform_op(const double *x, double *y) const {
    if (std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count() > seconds)
      throw TimeIsUp{};
#pragma omp parallel for num_threads(threads) schedule(static, 512)
    for (int i = 0; i < n; ++i) {
      double sum = 0;
      for (int e = offsets[i]; e < offsets[i + 1]; ++e)
        sum += values[e] * x[columns[e]];
      y[i] = sum;
    }
  }
};

} // namespace

// The top k vectors, column after column. Returns how many converged, or -1 after `seconds`.
extern "C" int top_vectors(int n, const int *offsets, const int *columns, const double *values,
                           const double *start, int k, int ncv, double tol, int threads,
                           double seconds, double *vectors) {
  Product product{n, threads, offsets, columns, values, std::chrono::steady_clock::now(), seconds};
  Eigen::setNbThreads(threads);
  Spectra::SymEigsSolver<Product> solver(product, k, ncv);
  try {
    solver.init(start);
    const int found = int(solver.compute(Spectra::SortRule::LargestAlge, 1000000, tol));
    Eigen::Map<Eigen::MatrixXd>(vectors, n, found) = solver.eigenvectors();
    return found;
  } catch (TimeIsUp) {
    return -1;
  }
}
