// The Python module torch_subeig._cuda.
#include "../casters.h"
#include "kernels.h"

PYBIND11_MODULE(_cuda, module) {
  namespace cuda = subeig::cuda;
  const pybind11::call_guard<pybind11::gil_scoped_release> unlocked;
  module.def("gram", &cuda::gram, unlocked);
  module.def("rotate", &cuda::rotate, unlocked);
  module.def("apply_h", &cuda::apply_h, unlocked);
  module.def("modified_lu", &cuda::modified_lu, unlocked);
  module.def("wy_step", &cuda::wy_step, unlocked);
  module.def("residual", &cuda::residual, unlocked);
  module.def("chebyshev_update", &cuda::chebyshev_update, unlocked);
  module.def("chebyshev_steps", &cuda::chebyshev_steps, unlocked);
  module.def("first_terms", &cuda::first_terms, unlocked);
  module.def("lanczos_steps", &cuda::lanczos_steps, unlocked);
  module.def("sparse_gradient", &cuda::sparse_gradient, unlocked);
  module.def("projected_pairs", &cuda::projected_pairs, unlocked);
  module.def("basis_combine", &cuda::basis_combine, unlocked);
  module.def("chebyshev_weights", &cuda::chebyshev_weights, unlocked);
  module.def("basis_grams", &cuda::basis_grams, unlocked);
  module.def("basis_pairs", &cuda::basis_pairs, unlocked);
  module.def("rotate_basis", &cuda::rotate_basis, unlocked);
  module.def("basis_residuals", &cuda::basis_residuals, unlocked);
  module.def("basis_step", &cuda::basis_step, unlocked);
  module.def("random_block", &cuda::random_block, unlocked);
  module.def("dense_matmul", &cuda::dense_matmul, unlocked);
  module.def("csr_matmul", &cuda::csr_matmul, unlocked);
  module.def("survey", &cuda::survey, unlocked);
  module.def("csr_asymmetry", &cuda::csr_asymmetry, unlocked);
  module.def("diagonalize", &cuda::diagonalize, unlocked);
  module.def("stack_pairs", &cuda::stack_pairs, unlocked);
  module.def("stack_resolve", &cuda::stack_resolve, unlocked);
  module.def("segment_gram", &cuda::segment_gram, unlocked);
  module.def("segment_rotate", &cuda::segment_rotate, unlocked);
  module.attr("widest_in_place") = cuda::kWidestInPlace;
  module.attr("widest_basis") = cuda::kWidestBasis;
  module.attr("widest_projection") = cuda::kWidestProjection;
}
