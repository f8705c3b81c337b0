// The elementary functions that the loops need, on whole vectors.
#pragma once

#include "lanes.h"

constexpr double kPi = 3.14159265358979323846;

// exp(i angle) for |angle| ≤ π/2, by Taylor's series up to the power `order` + 1.
template <class T, int order>
Complex<Vector<T>> small_turn(Vector<T> angle) {
  const Vector<T> square = angle * angle;
  Vector<T> sine = broadcast<T>(1), cosine = sine;
#pragma GCC unroll 16
  for (int n = order; n > 0; n -= 2) {
    sine = 1 - sine * (square * T(1.0 / (n * (n + 1))));
    cosine = 1 - cosine * (square * T(1.0 / (n * (n - 1))));
  }
  return {cosine, angle * sine};
}

// exp(i angle), to the precision of the angle.
template <class T>
Complex<Vector<T>> turn(Vector<T> angle) {
  constexpr bool kSingle = sizeof(T) == 4;
  // Adding this number pushes the fraction out of the mantissa.
  constexpr T kRounding = kSingle ? 0x1.8p23 : 0x1.8p52;
  const Vector<T> turns = angle * T(0.5 / kPi), whole = (turns + kRounding) - kRounding;
  const auto quarter = small_turn<T, kSingle ? 8 : 16>((turns - whole) * T(kPi / 2));
  const auto half = quarter * quarter;
  return half * half;
}

// For x > 0. With x = 2^e m and m near 1, ln x = e ln 2 + 2 artanh((m − 1)/(m + 1)).
inline Vector<float> logarithm(Vector<float> x) {
  constexpr std::int32_t kRootOfHalf = 0x3F3504F3, kMantissa = (1 << 23) - 1;
  const auto shifted = reinterpret<Vector<std::int32_t>>(x) - kRootOfHalf;
  const auto m = reinterpret<Vector<float>>((shifted & kMantissa) + kRootOfHalf);
  const Vector<float> e = __builtin_convertvector(shifted >> 23, Vector<float>);
  const Vector<float> s = (m - 1) / (m + 1), q = s * s;
  return e * 0.69314718f + s * (2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9)))));
}

inline Vector<float> square_root(Vector<float> x) {
  Vector<float> root;
  for (int k = 0; k < kLanes<float>; ++k) root[k] = __builtin_sqrtf(x[k]);
  return root;
}
