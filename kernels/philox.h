// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).
#pragma once
#include "scalar.h"

template <class U>
struct Words {
  U word[4];
};

// A vector's product is cheapest with its lanes `exchanged`. Each round hands the products of one
// half of the state to the other half. So the second half just stays in that order until the end.
template <class U>
SG_FN Words<U> philox(U c0, U c1, U c2, U c3, u32 key0, u32 key1) {
  c2 = exchanged(c2);
  c3 = exchanged(c3);
  SG_UNROLL
  for (int round = 0; round < 10; ++round) {
    U high0, low0, high1, low1;
    multiply_exchanged(c0, 0xD2511F53u, high0, low0);
    multiply_exchanged(c2, 0xCD9E8D57u, high1, low1);
    c0 = high1 ^ (c1 ^ key0);
    c1 = low1;
    c2 = high0 ^ (c3 ^ key1);
    c3 = low0;
    key0 += 0x9E3779B9u;
    key1 += 0xBB67AE85u;
  }
  return {{c0, c1, exchanged(c2), exchanged(c3)}};
}
