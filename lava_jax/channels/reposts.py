"""What sites and apps do to a video, as distributions over the steps. Training draws from these."""

CHANNELS = {
    # The commonest: fast H.264 at the video's own size, once or twice. Some are near a master.
    "upload": "h264fast6..24..28 + h264fast20..26@0.25",
    # The picture mark's search undoes these framings. The harsh ones need a record.
    "repost": """
        any_centred_framing@0.15 + any_tone@0.22 + any_detail@0.18 + any_rate@0.2
        + (lines200..480@0.35 + any_video_codec) * 1..1..2 + sound_repost""",
    # An editor's export. With no codec's noise to hide in, what a grade or a resampling spoils stands out.
    "retouched": """
        (graded-3.0..3@0.3 | any_tone@0.2 | any_detail@0.1 | (rotate-3.0..3 + crop0.85..1)@0.25 | crop0.8..1)
        + h264fast8..20@0.5""",
    "harsh_repost": """
        any_framing@0.15 + filmed@0.07 + any_tone@0.22 + any_detail@0.18 + any_rate@0.2
        + (lines144..420..540 + any_video_codec) * 1..1..2 + h264fast30..38@0.1 + sound_repost""",
    "sound_repost": """
        sound_fade0.1..2@0.15 + swell@0.15 + (noise10..40 | noise(10..40, 0.9) | noise(10..40, 0.99))@0.12
        + scrambled@0.06 + any_sound_filters + mono@0.2
        + (tempo0.85..1.35@0.15 | tempo0.5~2.0@0.07 | stretch0.77..1.18@0.08)
        + gain-24..18@0.3 + (gain0 + any_audio_codec) * 1..1..2""",
    "filmed": """
        perspective0.02..0.08 + vf(gblur=0.4..1, noise=alls=2..8:allf=t)
        + af(highpass=f=100..300, lowpass=f=5000..7500) + any_room""",
    "any_camera": "pan0.5..0.9 | (vertical + pan0.9) | zoom1.05..1.3 | glide | stabilised0.85..0.96",
    "any_room": """
        reverb(0.1~0.6, 2..14) | (echo(0.01..0.04, 0.15..0.4) + echo(0.03..0.1, 0.05..0.3) * 1..2)""",
    "any_centred_framing": """
        crop0.7..1 | vertical | shifted | (rotate-3.0..3 + crop0.85..1)
        | reframe(pad=iw*1.05..1.45:ih*1.05..1.45:(ow-iw)*0..1.0:(oh-ih)/2:white)""",
    "any_framing": """
        any_centred_framing@0.67 | reframe(crop=iw*0.6..1:ih*0.6..1:(iw-ow)*0..1.0:(ih-oh)*0..1.0)
        | (reframe(crop=iw:ih*0.7..0.9) + letterbox0.15)""",
    "any_tone": """
        vf(curves=preset=increase_contrast, hue=s=1..1.5, vignette=0.3..0.7) | vf(curves=preset=vintage)
        | vf(curves=preset=strong_contrast) | vf(curves=preset=lighter, hue=h=-15..15:s=0.5..1.5) | grey
        | vf(hue=b=-1.5..1.5:s=1..1.8) | contrast1.16 | contrast0.86 | vignette0.3..0.8 | vf(fade=in:0:20)
        | vf(colorbalance=rs=0..0.2:bh=0.1:gm=-0.05)
        | vf(curves=preset=increase_contrast, vignette=0.4..0.6)""",
    "any_detail": """
        vf(unsharp=5:5:0.4..1.4) | vf(atadenoise=0a=0.08:0b=0.16:s=5, unsharp=5:5:0.8) | vf(gblur=0.4..1.4)
        | vf(tmix=2:weights=1 3) | vf(noise=alls=4..18:allf=t)
        | reframe(scale=iw*0.7:ih*0.7:flags=neighbor) | reframe(scale=iw*0.8:ih*0.8:flags=fast_bilinear)""",
    "any_rate": "fps15 | fps20 | fps23.976 | fps30 | (fps10 + fps25) | fps50 | (speed1.25 + fps30)",
    "any_video_codec": """
        h264fast14..23..33@0.32 | h264_14..23..33@0.12 | capped0.74~2.5@0.16
        | capped(0.74~2.5, profile=baseline)@0.07 | h264fast(14..23..33, tune=zerolatency, g=30~250)@0.07
        | hevc(14..23..33, preset=ultrafast)@0.07 | vp9(21..35..50, deadline=realtime, cpu-used=6)@0.08
        | av1_21..35..50@0.06 | mpeg4_4..7..11@0.03 | mjpeg4..7..11@0.02""",
    # In the order of a usual chain.
    "any_sound_filters": """
        af(highpass=f=60..400)@0.15 + af(afftdn=nr=6..35:nf=-60..-25:tn=0..0..1)@0.25
        + af(agate=threshold=0.003~0.06:ratio=1.0~6:range=0.001~0.2)@0.25
        + af(equalizer=f=100~5000:w=0.5..3:g=-14..14, bass=g=-9..9)@0.2
        + af(acompressor=threshold=0.005~0.1:ratio=2..12:attack=1..30:makeup=3)@0.15
        + af(dynaudnorm=f=30..300:g=3..13:m=5..40)@0.07 + af(speechnorm=e=3..25:r=0.0001~0.003)@0.04
        + af(loudnorm=I=-24..-10)@0.05 + any_room@0.14
        + (af(lowpass=f=2500..7000) | lowpass2500..7000)@0.15 + resampled8000@0.06""",
    "any_audio_codec": """
        aac24~128 | aac(24~128, aac_coder=fast) | opus12~96 | opus(10~32, application=voip) | mp3_32~128
        | surround16~128@0.08""",
}
