// The Python module torch_subeig._cuda.
#include "../casters.h"
#include "kernels.h"

PYBIND11_MODULE(_cuda, module) {
  namespace cuda = subeig::cuda;
  const pybind11::call_guard<pybind11::gil_scoped_release> unlocked;
  module.def("gram", &cuda::gram, unlocked);
  module.def("multiply", &cuda::multiply, unlocked);
  module.def("apply_h", &cuda::apply_h, unlocked);
  module.def("factor_head", &cuda::factor_head, unlocked);
  module.def("wy_step", &cuda::wy_step, unlocked);
  module.def("residual", &cuda::residual, unlocked);
  module.def("chebyshev_update", &cuda::chebyshev_update, unlocked);
  module.def("chebyshev_steps", &cuda::chebyshev_steps, unlocked);
  module.def("first_terms", &cuda::first_terms, unlocked);
  module.def("lanczos_steps", &cuda::lanczos_steps, unlocked);
  module.def("lanczos_vector_step", &cuda::lanczos_vector_step, unlocked);
  module.def("lanczos_block_step", &cuda::lanczos_block_step, unlocked);
  module.def("projected_update", &cuda::projected_update, unlocked);
  module.def("symmetric_outer", &cuda::symmetric_outer, unlocked);
  module.def("normalized_laplacian", &cuda::normalized_laplacian, unlocked);
  module.def("laplacian_gradient", &cuda::laplacian_gradient, unlocked);
  module.def("deflated_laplacians", &cuda::deflated_laplacians, unlocked);
  module.def("sparse_gradient", &cuda::sparse_gradient, unlocked);
  module.def("chebyshev_weights", &cuda::chebyshev_weights, unlocked);
  module.def("basis_grams", &cuda::basis_grams, unlocked);
  module.def("basis_pairs", &cuda::basis_pairs, unlocked);
  module.def("basis_residuals", &cuda::basis_residuals, unlocked);
  module.def("random_block", &cuda::random_block, unlocked);
  module.def("dense_survey", &cuda::dense_survey, unlocked);
  module.def("narrow_step", &cuda::narrow_step, unlocked);
  module.def("list_hubs", &cuda::list_hubs, unlocked);
  module.def("csr_matmul", &cuda::csr_matmul, unlocked);
  module.def("survey", &cuda::survey, unlocked);
  module.def("csr_asymmetry", &cuda::csr_asymmetry, unlocked);
  module.def("diagonalize", &cuda::diagonalize, unlocked);
  module.def("stack_pairs", &cuda::stack_pairs, unlocked);
  module.def("stack_resolve", &cuda::stack_resolve, unlocked);
  module.def("segment_gram", &cuda::segment_gram, unlocked);
  module.def("segment_rotate", &cuda::segment_rotate, unlocked);
}
