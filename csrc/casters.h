// pybind11 conversions from tensors and arrays to views. They go by names of attributes, so no
// header of torch's is needed. A call's arguments keep the memory alive.
#pragma once

#include <pybind11/pybind11.h>

#include <stdexcept>
#include <tuple>
#include <vector>

#include "recurrence.h"

namespace pybind11::detail {

// A tensor or a NumPy array of one or two dimensions, or None.
template <> struct type_caster<subeig::Block> {
  PYBIND11_TYPE_CASTER(subeig::Block, const_name("Block"));
  bool load(handle source, bool) {
    value = {};
    if (PyObject_CheckBuffer(source.ptr()))
      load_array(source);
    else if (!source.is_none())
      load_tensor(source);
    return true;
  }

private:
  using Index = subeig::Index;

  void load_array(handle source) {
    const buffer_info array = reinterpret_borrow<buffer>(source).request();
    const Index size = array.itemsize;
    describe(
        array.ptr, size, array.ndim, [&](int d) { return array.shape[d]; },
        [&](int d) { return array.strides[d] / size; });
  }

  void load_tensor(handle source) {
    static const handle data_ptr = PyUnicode_InternFromString("data_ptr"),
                        shape = PyUnicode_InternFromString("shape"),
                        stride = PyUnicode_InternFromString("stride"),
                        element_size = PyUnicode_InternFromString("element_size");
    const tuple sizes = source.attr(shape), strides = source.attr(stride)();
    describe(
        reinterpret_cast<void *>(source.attr(data_ptr)().cast<std::uintptr_t>()),
        source.attr(element_size)().cast<Index>(), sizes.size(),
        [&](int d) { return sizes[d].cast<Index>(); },
        [&](int d) { return strides[d].cast<Index>(); });
  }

  template <class Size, class Stride>
  void describe(void *data, Index itemsize, Index dimensions, Size size, Stride stride) {
    if (dimensions != 1 && dimensions != 2)
      throw std::logic_error("a kernel was given neither a vector nor a block");
    const int last = int(dimensions) - 1;
    value = {data, last ? size(0) : 1, size(last), last ? stride(0) : 0, int(itemsize)};
    if (value.rows && value.cols > 1 && stride(last) != 1)
      throw std::logic_error("a kernel was given a block whose columns are not adjacent");
  }
};

template <> struct type_caster<subeig::Blocks> {
  PYBIND11_TYPE_CASTER(subeig::Blocks, const_name("Blocks"));
  bool load(handle source, bool) {
    for (const handle item : source)
      blocks_.push_back(item.cast<subeig::Block>());
    value = {blocks_.data(), blocks_.data() + blocks_.size()};
    return true;
  }

private:
  std::vector<subeig::Block> blocks_;
};

// The `Pattern` of torch_subeig/_kernels/csr.py; or the order of a dense matrix, which has none.
template <> struct type_caster<subeig::Pattern> {
  PYBIND11_TYPE_CASTER(subeig::Pattern, const_name("Pattern"));
  bool load(handle source, bool) {
    if (PyLong_Check(source.ptr())) {
      value = {nullptr, nullptr, source.cast<subeig::Index>()};
      return true;
    }
    const auto offsets = source.attr("offsets").cast<subeig::Block>();
    const auto columns = source.attr("columns").cast<subeig::Block>();
    value = {offsets.elements<subeig::Index>(), columns.elements<std::int32_t>(), offsets.cols - 1};
    return true;
  }
};

template <> struct type_caster<subeig::Ranking> {
  PYBIND11_TYPE_CASTER(subeig::Ranking, const_name("Ranking"));
  bool load(handle source, bool) {
    const auto [sign, center, folded] = source.cast<std::tuple<double, double, bool>>();
    value = {sign, center, folded};
    return true;
  }
};

template <> struct type_caster<subeig::Projection> {
  PYBIND11_TYPE_CASTER(subeig::Projection, const_name("Projection"));
  bool load(handle source, bool) {
    const auto [center, unit, least, pull, toward] =
        source.cast<std::tuple<double, double, double, double, double>>();
    value = {center, unit, least, pull, toward};
    return true;
  }
};

template <> struct type_caster<subeig::BasisBlocks> {
  PYBIND11_TYPE_CASTER(subeig::BasisBlocks, const_name("BasisBlocks"));
  bool load(handle source, bool) {
    const auto blocks = reinterpret_borrow<tuple>(source);
    const auto block = [&](int i) { return blocks[i].cast<subeig::Block>(); };
    value = {block(0), block(1), block(2), block(3), block(4), block(5), block(6)};
    return true;
  }
};

template <> struct type_caster<subeig::Slices> {
  PYBIND11_TYPE_CASTER(subeig::Slices, const_name("Slices"));
  bool load(handle source, bool) {
    using Address = std::uintptr_t;
    auto [rows, offsets, columns, count, paired, scattered] =
        source.cast<std::tuple<Address, Address, Address, subeig::Index, bool, bool>>();
    value = {reinterpret_cast<const std::int32_t *>(rows),
             reinterpret_cast<const subeig::Index *>(offsets),
             reinterpret_cast<std::int32_t *>(columns),
             count,
             paired,
             scattered};
    return true;
  }
};

template <> struct type_caster<subeig::Stack> {
  PYBIND11_TYPE_CASTER(subeig::Stack, const_name("Stack"));
  bool load(handle source, bool) {
    using subeig::Block;
    auto [members, entries, reflectors, scales, reduced, values] =
        source.cast<std::tuple<Block, Block, Block, Block, Block, Block>>();
    value = {members.elements<subeig::Stack::Member>(),
             members.rows - 1,
             entries,
             reflectors,
             scales.elements<double>(),
             reduced.data,
             values.elements<double>()};
    return true;
  }
};

template <> struct type_caster<subeig::WyState> {
  PYBIND11_TYPE_CASTER(subeig::WyState, const_name("WyState"));
  bool load(handle source, bool) {
    using subeig::Block;
    const auto [control, columns, log, sums, work] =
        source.attr("parts").cast<std::tuple<Block, Block, Block, Block, Block>>();
    value = {control.elements<subeig::WyControl>(),
             columns.elements<double>(),
             log.elements<double>(),
             sums.elements<double>(),
             work.elements<double>(),
             source.attr("k").cast<subeig::Index>()};
    return true;
  }
};

} // namespace pybind11::detail
