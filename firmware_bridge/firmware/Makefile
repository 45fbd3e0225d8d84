# Builds the sketch for the Uno without the Arduino IDE. On Debian: apt install gcc-avr avr-libc arduino-core-avr

ARDUINO ?= /usr/share/arduino/hardware/arduino/avr
SKETCH ?= loopwright/loopwright.ino
BUILD ?= build

NAME := $(basename $(notdir $(SKETCH)))
CORE := $(ARDUINO)/cores/arduino
CORE_OBJECTS := $(patsubst $(CORE)/%,$(BUILD)/core/%.o,$(wildcard $(CORE)/*.c $(CORE)/*.cpp $(CORE)/*.S))
OBJECTS := $(patsubst loopwright/%,$(BUILD)/%.o,$(wildcard loopwright/*.cpp))
HEADERS := $(wildcard loopwright/*.h)

# Debian's avr-gcc does not define DECIMAL_DIG for C++, and the core needs it.
FLAGS := -mmcu=atmega328p -Os -ffunction-sections -fdata-sections -DF_CPU=16000000L -DARDUINO=10807 \
	-DARDUINO_AVR_UNO -DARDUINO_ARCH_AVR -DDECIMAL_DIG=__DECIMAL_DIG__ -I$(CORE) -I$(ARDUINO)/variants/standard
AVR_CXX := avr-g++ $(FLAGS) -std=gnu++11 -fno-exceptions -fno-threadsafe-statics

$(BUILD)/$(NAME).hex: $(BUILD)/$(NAME).elf
	avr-objcopy -O ihex -R .eeprom $< $@

$(BUILD)/$(NAME).elf: $(SKETCH) $(HEADERS) $(OBJECTS) $(BUILD)/core.a
	$(AVR_CXX) -Wall -Iloopwright -include Arduino.h -x c++ $< -x none $(OBJECTS) $(BUILD)/core.a -Wl,--gc-sections -o $@

$(BUILD)/%.cpp.o: loopwright/%.cpp $(HEADERS) | $(BUILD)/core
	$(AVR_CXX) -Wall -Wextra -Werror -c $< -o $@

$(BUILD)/core.a: $(CORE_OBJECTS)
	avr-ar rcs $@ $^

$(BUILD)/core/%.cpp.o: $(CORE)/%.cpp | $(BUILD)/core
	$(AVR_CXX) -fpermissive -c $< -o $@

$(BUILD)/core/%.o: $(CORE)/% | $(BUILD)/core
	avr-gcc $(FLAGS) -std=gnu11 -c $< -o $@

$(BUILD)/core:
	mkdir -p $@
