// The pins and variables, by the names that the protocol gives them, and their safe values.

#pragma once

#include <stdint.h>

namespace loopwright {

struct Channel {
  char kind;  // 'A', 'D' or 'V'; anything else is a channel that does not exist
  uint8_t number;
};

// Each of these is false, and does nothing, where the channel cannot be used so.
bool readChannel(Channel channel, int32_t &value);
bool writeChannel(Channel channel, int32_t value);
bool offerSafeValue(Channel channel, int32_t value);

// Offered safe values replace those in force all at once, so a host that dies half-way leaves the old ones.
void dropOffers();
void acceptOffers();

void makeSafe();

}  // namespace loopwright
