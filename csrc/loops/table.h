// Instantiates every loop for the instruction set of the including file.
#pragma once

#include "cp_values.h"
#include "dense_cells.h"
#include "depthwise.h"
#include "fused.h"
#include "invert.h"
#include "mttkrp.h"
#include "multiply.h"
#include "nonnegative_rows.h"
#include "solve_rows.h"
#include "thin_cells.h"

template <typename T, typename I>
constexpr SparseLoops<T, I> kSparseLoops{kMaxVectors * kLanes<T>, add_terms<T, I>, add_values<T, I>,
                                         nullptr};

template <typename T>
constexpr SparseLoops<T, int32_t> kSparseLoops<T, int32_t>{
    kMaxVectors * kLanes<T>, add_terms<T, int32_t>, add_values<T, int32_t>, add_fused<T, int32_t>};

template <typename T>
constexpr DenseLoops<T> kDenseLoops{kDenseVectors * kLanes<T>, add_cells<T>, add_thin_cells<T>,
                                    dot_thin_cells<T>};

constexpr Loops kLoops{
    kSparseLoops<float, int32_t>,
    kSparseLoops<float, int64_t>,
    kSparseLoops<double, int32_t>,
    kSparseLoops<double, int64_t>,
    {solve_rows<float>, hals_rows<float, false>, hals_rows<float, true>, measure_rows<float>},
    {solve_rows<double>, hals_rows<double, false>, hals_rows<double, true>, measure_rows<double>},
    kDenseLoops<float>,
    kDenseLoops<double>,
    invert,
    multiply,
    filter_row};
