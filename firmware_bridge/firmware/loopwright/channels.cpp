#include "channels.h"

#include <Arduino.h>

#include "loopwright.h"

namespace loopwright {
namespace {

const uint8_t ANALOGUE_INPUTS = 6;
const uint8_t FIRST_PIN = 2;  // 0 and 1 carry the serial line
const uint8_t PINS = 12;
const uint8_t VARIABLES = 8;
const int32_t PWM_TOP = 255;
const int32_t VARIABLE_TOP = 999999999;

struct Optional {
  bool present;
  int32_t value;
};

struct Output {
  Optional now, safe, offered;
};

Output outputs[PINS + VARIABLES];

Output *find(Channel channel) {
  if (channel.kind == 'D' && channel.number >= FIRST_PIN && channel.number < FIRST_PIN + PINS) {
    return &outputs[channel.number - FIRST_PIN];
  }
  if (channel.kind == 'V' && channel.number < VARIABLES) return &outputs[PINS + channel.number];
  return nullptr;
}

bool isPwm(uint8_t pin) { return pin == 3 || pin == 5 || pin == 6 || (pin >= 9 && pin <= 11); }

bool fits(Channel channel, int32_t value) {
  if (!find(channel)) return false;
  if (channel.kind == 'V') return value >= -VARIABLE_TOP && value <= VARIABLE_TOP;
  return value >= 0 && value <= (isPwm(channel.number) ? PWM_TOP : 1);
}

void drive(Output &output, int32_t value) {
  output.now = {true, value};
  const uint8_t index = &output - outputs;
  if (index >= PINS) return;
  const uint8_t pin = FIRST_PIN + index;
  if (isPwm(pin) && value > 0 && value < PWM_TOP) {
    analogWrite(pin, value);
  } else {
    digitalWrite(pin, value ? HIGH : LOW);  // the level comes first, or an active-low relay would get a pulse
    pinMode(pin, OUTPUT);
  }
}

// A pin that was never set stays an input: a host that only reads must not move anything.
void makeSafe(Output &output) {
  if (output.now.present && output.safe.present) drive(output, output.safe.value);
}

}  // namespace

bool readChannel(Channel channel, int32_t &value) {
  if (channel.kind == 'A' && channel.number < ANALOGUE_INPUTS) {
    analogRead(channel.number);  // after a change of input, the first sample still carries charge from the last one
    value = analogRead(channel.number);
    return true;
  }
  const Output *output = find(channel);
  if (!output) return false;
  if (output->now.present) {
    value = output->now.value;
  } else if (output->safe.present) {
    value = output->safe.value;
  } else if (channel.kind == 'D') {
    value = isPwm(channel.number) ? 0 : digitalRead(channel.number);
  } else {
    return false;
  }
  return true;
}

bool writeChannel(Channel channel, int32_t value) {
  if (!fits(channel, value)) return false;
  drive(*find(channel), value);
  return true;
}

bool offerSafeValue(Channel channel, int32_t value) {
  if (!fits(channel, value)) return false;
  find(channel)->offered = {true, value};
  return true;
}

void dropOffers() {
  for (Output &output : outputs) output.offered.present = false;
}

void acceptOffers() {
  for (Output &output : outputs) {
    if (!output.offered.present) makeSafe(output);  // the last host may have left it on, and nothing guards it now
    output.safe = output.offered;
  }
}

void makeSafe() {
  for (Output &output : outputs) makeSafe(output);
}

void setVariable(uint8_t n, int32_t value) {
  if (!writeChannel({'V', n}, value)) clearVariable(n);
}

void clearVariable(uint8_t n) {
  if (Output *output = find({'V', n})) output->now.present = false;
}

bool getVariable(uint8_t n, int32_t &value) { return readChannel({'V', n}, value); }

}  // namespace loopwright
