//! The procedures of the operations manual, followed as they are written.
