% Writes the files beside it from a simulated recording, with GNU Octave:
%   fewbit-rx simulate --model k4-b2 --antennas 8 --blocks 2 --data-symbols 12 --out sample.mat
%   octave-cli make.m
s = load("sample.mat");
y_pilot = complex(double(s.y_pilot(:, :, :, 1)), double(s.y_pilot(:, :, :, 2)));
y_data = complex(double(s.y_data(:, :, :, 1)), double(s.y_data(:, :, :, 2)));
modulation = "qpsk";
notes = {"run", 3};
sweep = 1:5;
snr_db = [];
rx = struct("y_pilot", s.y_pilot, "y_data", s.y_data, "snr_db", 10, "more", struct("gain", 1.5));
one = struct("y_pilot", squeeze(y_pilot(2, :, :)), "y_data", squeeze(y_data(2, :, :)));
for format = {"text", "hdf5"}
  flag = ["-" format{1}];
  save(flag, ["plain-" format{1} ".mat"], "notes", "sweep", "snr_db", "y_pilot", "y_data", "modulation");
  save(flag, ["struct-" format{1} ".mat"], "notes", "rx", "one", "modulation");
end
