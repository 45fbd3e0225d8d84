// A sketch with code of its user's: a proportional controller from V0 to V1, and a hang when V7 is set.

#include "loopwright.h"

void setup() {
  loopwright::begin(115200);
}

void loop() {
  loopwright::poll();
  int32_t pv, hang;
  if (loopwright::hostPresent() && loopwright::getVariable(0, pv)) {
    loopwright::setVariable(1, 2 * (5000 - pv));
  } else {
    loopwright::clearVariable(1);
  }
  while (loopwright::getVariable(7, hang)) {
  }
}
