// The Python module torch_subeig._cpu.
#include "../casters.h"
#include "kernels.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace py = pybind11;
using subeig::Kernels;
using subeig::Survey;

namespace {

// The kernels that this processor can run, by name, widest first.
py::dict instruction_sets() {
  py::dict sets;
  const auto offer = [&](const char *name, const Kernels &kernels) {
    sets[name] = py::cast(&kernels, py::return_value_policy::reference);
  };
#ifdef SUBEIG_X86
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifdef SUBEIG_AVX512
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw"))
    offer("avx512", subeig::avx512::kernels());
#endif
  if (avx2)
    offer("avx2", subeig::avx2::kernels());
#endif
  offer("portable", subeig::portable::kernels());
  return sets;
}

// Asks for huge pages under a fresh block, which spares it a page fault every 4 KiB.
void prefer_huge_pages([[maybe_unused]] std::uintptr_t address, [[maybe_unused]] std::size_t size) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t page = 1 << 21;
  const std::uintptr_t first = (address + page - 1) / page * page,
                       last = (address + size) / page * page;
  if (first < last)
    madvise(reinterpret_cast<void *>(first), last - first, MADV_HUGEPAGE);
#endif
}

} // namespace

PYBIND11_MODULE(_cpu, module) {
  py::class_<Survey>(module, "Survey", py::module_local())
      .def_readonly("bad_entry", &Survey::bad_entry)
      .def_readonly("canonical", &Survey::canonical)
      .def_readonly("finite", &Survey::finite)
      .def_readonly("largest", &Survey::largest)
      .def_readonly("lower", &Survey::lower)
      .def_readonly("upper", &Survey::upper);

  const py::call_guard<py::gil_scoped_release> unlocked;
  py::class_<Kernels, std::unique_ptr<Kernels, py::nodelete>>(module, "Kernels", py::module_local())
      .def("gram", &Kernels::gram, unlocked)
      .def("rotate", &Kernels::rotate, unlocked)
      .def("add_product", &Kernels::add_product, unlocked)
      .def("dense_matmul", &Kernels::dense_matmul, unlocked)
      .def("dense_chebyshev_steps", &Kernels::dense_chebyshev_steps, unlocked)
      .def("apply_h", &Kernels::apply_h, unlocked)
      .def("modified_lu", &Kernels::modified_lu, unlocked)
      .def("wy_step", &Kernels::wy_step, unlocked)
      .def("wy_steps", &Kernels::wy_steps, unlocked)
      .def("residual", &Kernels::residual, unlocked)
      .def("column_peaks", &Kernels::column_peaks, unlocked)
      .def("ritz_grams", &Kernels::ritz_grams, unlocked)
      .def("ritz_rotate", &Kernels::ritz_rotate, unlocked)
      .def("projected_pairs", &Kernels::projected_pairs, unlocked)
      .def("chebyshev_weights", &Kernels::chebyshev_weights, unlocked)
      .def("basis_grams", &Kernels::basis_grams, unlocked)
      .def("basis_pairs", &Kernels::basis_pairs, unlocked)
      .def("rotate_basis", &Kernels::rotate_basis, unlocked)
      .def("basis_residuals", &Kernels::basis_residuals, unlocked)
      .def("basis_step", &Kernels::basis_step, unlocked)
      .def("first_terms", &Kernels::first_terms, unlocked)
      .def("lanczos_block_step", &Kernels::lanczos_block_step, unlocked)
      .def("lanczos_vector_step", &Kernels::lanczos_vector_step, unlocked)
      .def("basis_combine", &Kernels::basis_combine, unlocked)
      .def("row_dots", &Kernels::row_dots, unlocked)
      .def("row_combine", &Kernels::row_combine, unlocked)
      .def("orthonormalize_row", &Kernels::orthonormalize_row, unlocked)
      .def("scaled_residual", &Kernels::scaled_residual, unlocked)
      .def("add_correction", &Kernels::add_correction, unlocked)
      .def("random_block", &Kernels::random_block, unlocked)
      .def("chebyshev_update", &Kernels::chebyshev_update, unlocked)
      .def("arrange_slices", &Kernels::arrange_slices, unlocked)
      .def("fill_slices", &Kernels::fill_slices, unlocked)
      .def("slices_matmul", &Kernels::slices_matmul, unlocked)
      .def("chebyshev_steps", &Kernels::chebyshev_steps, unlocked)
      .def("strip_columns", &Kernels::strip_columns, unlocked)
      .def("lanczos_steps", &Kernels::lanczos_steps, unlocked)
      .def("csr_matmul", &Kernels::csr_matmul, unlocked)
      .def("permute_pattern", &Kernels::permute_pattern, unlocked)
      .def("sparse_gradient", &Kernels::sparse_gradient, unlocked)
      .def("triangular_solve", &Kernels::triangular_solve, unlocked)
      .def("find_runs", &Kernels::find_runs, unlocked)
      .def("symmetric_solve", &Kernels::symmetric_solve, unlocked)
      .def("extended_residual", &Kernels::extended_residual, unlocked)
      .def("segment_gram", &Kernels::segment_gram, unlocked)
      .def("segment_rotate", &Kernels::segment_rotate, unlocked)
      .def("entries_of", &Kernels::entries_of, unlocked)
      .def("entries_to_rows", &Kernels::entries_to_rows, unlocked)
      .def("entries_to_weights", &Kernels::entries_to_weights, unlocked)
      .def("symmetric_outer", &Kernels::symmetric_outer, unlocked)
      .def("lay_out_stack", &Kernels::lay_out_stack)
      .def("reduce_stack", &Kernels::reduce_stack, unlocked)
      .def("stack_vectors", &Kernels::stack_vectors, unlocked)
      .def("stack_resolve", &Kernels::stack_resolve, unlocked)
      .def("gram_matmul", &Kernels::gram_matmul, unlocked)
      .def("symmetric_matmul", &Kernels::symmetric_matmul, unlocked)
      .def("members_matmul", &Kernels::members_matmul, unlocked)
      .def("pair_edges", &Kernels::pair_edges, unlocked)
      .def("normalized_laplacian", &Kernels::normalized_laplacian, unlocked)
      .def("laplacian_gradient", &Kernels::laplacian_gradient, unlocked)
      .def("components", &Kernels::components, unlocked)
      .def("deflated_laplacians", &Kernels::deflated_laplacians, unlocked)
      .def("survey", &Kernels::survey, unlocked)
      .def("dense_survey", &Kernels::dense_survey, unlocked)
      .def("csr_asymmetry", &Kernels::csr_asymmetry, unlocked);

  module.attr("slice_rows") = subeig::kSliceRows;
  module.attr("look_ahead") = subeig::kLookAhead;
  module.def("instruction_sets", &instruction_sets);
  module.def("prefer_huge_pages", &prefer_huge_pages);
}
