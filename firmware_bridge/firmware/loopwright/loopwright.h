// What a sketch calls.

#pragma once

#include <stdint.h>

namespace loopwright {

// Call it first in setup(). From then on the board resets unless poll() is called at least once a second.
void begin(uint32_t baudrate);

// Answers the host, and puts the outputs to their safe values when it has gone quiet.
void poll();

// False before a host has started the board, and after its watchdog time has run out.
bool hostPresent();

// The variables are the channels V0 to V7; n is 0 to 7. One without a value is a bad reading to the host, so clear a
// variable when its sensor fails. A value of more than nine digits clears it too.
void setVariable(uint8_t n, int32_t value);
void clearVariable(uint8_t n);
bool getVariable(uint8_t n, int32_t &value);

}  // namespace loopwright
