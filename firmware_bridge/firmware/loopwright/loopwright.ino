// Makes an Arduino Uno the inputs and outputs of Loopwright. It works as it stands; see docs/microcontrollers.md.
//
// Code of your own, such as a thermocouple driver, goes in setup() and loop(), and trades values with the host through
// the variables of loopwright.h. It must not use Serial, and should come back to poll() within a few milliseconds.

#include "loopwright.h"

void setup() {
  loopwright::begin(115200);
}

void loop() {
  loopwright::poll();
}
